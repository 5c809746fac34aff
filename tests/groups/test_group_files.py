"""Contact matrices, sizes and long tables, as they are published."""

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.models.groups.ages import band
from jaxepi.study.groups import rows_of_groups

MATRIX = np.array([[6.5, 2.25, 0.5], [1.5, 5.0, 1.0], [1.0, 3.0, 2.75]])
BANDS = ("0-19", "20-64", "65+")
SIZES = [2000, 3000, 1000]
ROWS = [",".join(map(str, row)) for row in MATRIX]


def lines(rows):
    return "\n".join(rows) + "\n"


def labelled(labels, header):
    return lines([header, *(f"{label},{row}" for label, row in zip(labels, ROWS, strict=True))])


@pytest.mark.parametrize(
    "text",
    [
        lines(ROWS),
        lines(ROWS).replace(",", ";").replace(".", ","),
        lines(ROWS).replace(",", "   "),
        lines(["Contacts a day", "", "V1,V2,V3", *ROWS, "Source: simulated"]),
        lines(["0,1,2", *ROWS]),
        labelled("012", ",0,1,2"),
        labelled(['"1"', '"2"', '"3"'], '"","V1","V2","V3"'),
        labelled(BANDS, "age," + ",".join(BANDS)),
        lines([",65+,0-19,20-64", "0-19,0.5,6.5,2.25", "20-64,1,1.5,5", "65+,2.75,1,3"]),
        lines([",65+,0-19,20-64", "65+,2.75,1,3", "0-19,0.5,6.5,2.25", "20-64,1,1.5,5"]),
    ],
)
def test_a_matrix_is_read_with_or_without_labels(tmp_path, text):
    (path := tmp_path / "contacts.csv").write_text(text)
    groups = je.read_groups(path, dict(zip(BANDS, SIZES, strict=True)), names=BANDS)
    assert groups == je.Groups(BANDS, SIZES, MATRIX)


def test_a_long_matrix_and_sizes_by_year_and_sex(tmp_path):
    pairs = [(a, b, MATRIX[i, j]) for i, a in enumerate(BANDS) for j, b in enumerate(BANDS)]
    table = pd.DataFrame(pairs, columns=["own", "met", "mean"])
    pd.concat([table.assign(place="all"), table.assign(place="home", mean=0)]).to_csv(
        tmp_path / "c"
    )
    people = [(sex, age, 10 + age) for sex in "FM" for age in range(101)]
    pd.DataFrame(people, columns=["sex", "age", "n"]).to_csv(tmp_path / "s", index=False)
    contacts = {"file": tmp_path / "c", "rows": "own", "columns": "met", "value": "mean"}
    sizes = {"file": tmp_path / "s", "key": "age", "value": "n"}
    groups = je.read_groups(contacts | {"where": {"place": "all"}}, sizes)
    assert groups.sizes == tuple(2 * np.add.reduceat(10 + np.arange(101), [0, 20, 65]))
    np.testing.assert_array_equal(groups.matrix, MATRIX)
    with pytest.raises(je.InputError, match="2 rows are for '0-19' with '0-19'"):
        je.read_groups(contacts, sizes)


@pytest.mark.parametrize(
    ("contacts", "sizes", "words"),
    [
        (ROWS[:2], ["age,n", "0-19,1", "20-64,1", "65+,1"], "2 rows of 3 cells"),
        ([ROWS[0], "1,NA,2", ROWS[2]], ["n", "1", "2", "3"], "Row 2 has 'NA'"),
        (ROWS, ["age,n", "0-19,1", "25-64,1", "65+,1"], "leave a gap"),
        (ROWS, ["age,n", "0-19,1", "0-9,1", "20-64,1", "65+,1"], "overlap"),
        (ROWS, ["age,n", "0-29,1", "30-64,1", "65+,1"], "'0-29' lies in no one band"),
        (ROWS, ["age,n", "0-19,1", "0-19,1", "20-64,1", "65+,1"], "Row 3 repeats"),
    ],
)
def test_files_that_do_not_fit_are_refused(tmp_path, contacts, sizes, words):
    (tmp_path / "c.csv").write_text(lines(contacts))
    (tmp_path / "s.csv").write_text(lines(sizes))
    with pytest.raises(je.InputError, match=words):
        je.read_groups(tmp_path / "c.csv", tmp_path / "s.csv", names=BANDS)


def test_merging_keeps_people_and_contacts():
    groups = je.Groups(BANDS, SIZES, MATRIX)
    merged = groups.merged([0, 20])
    assert (merged.names, merged.sizes) == (("0-19", "20+"), (2000, 4000))
    np.testing.assert_allclose(merged.matrix, [[6.5, 2.75], [5500 / 4000, 23750 / 4000]])
    assert groups.merged({"0-19": "0-19", "20+": ["20-64", "65+"]}) == merged
    with pytest.raises(je.InputError, match="Cut at 0, 20, 65"):
        groups.merged([0, 18])


def test_labels_of_age():
    labels = [
        "7",
        "5 to 9",
        "[10,15)",
        "under 5",
        "Y_GE85",
        "100 e oltre",
        "Y15-19",
        "00_04",
        "north",
    ]
    expected = [
        (7, 8),
        (5, 10),
        (10, 15),
        (0, 5),
        (85, np.inf),
        (100, np.inf),
        (15, 20),
        (0, 5),
        None,
    ]
    assert list(map(band, labels)) == expected


def test_rows_of_a_long_table_are_gathered_into_groups():
    groups = je.Groups(BANDS, SIZES, MATRIX)
    labels = ["0-9", "10-19", "20-64", "65-89", ">90", "unknown", "Total"]
    rows, (notice,) = rows_of_groups(groups, labels)
    assert rows == {"0-19": ["0-9", "10-19"], "20-64": ["20-64"], "65+": ["65-89", ">90"]}
    assert "unknown" in notice.message
    with pytest.raises(je.InputError, match="only a part of the group '20-64'"):
        rows_of_groups(groups, ["0-19", "20-59", "60-69", "70+"])


def test_italy_as_published(shared_data):
    files = [
        shared_data / "contacts" / f"italy_{x}.csv" for x in ("prem_2021_all", "age_distribution")
    ]
    groups, people = je.read_groups(*files), pd.read_csv(files[1])["value"]
    assert (len(groups), groups.names[1], groups.names[-1]) == (16, "5-9", "75+")
    assert groups.sizes == tuple(np.add.reduceat(people.values, range(0, 80, 5)))
    np.testing.assert_array_equal(groups.matrix, np.loadtxt(files[0], delimiter=","))
    assert not groups.warnings
