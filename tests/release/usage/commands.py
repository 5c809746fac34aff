"""Every command, with --json."""

from usage import since, with_files

MEASLES, PLAIN = "1bd84db/measles.toml", "1bd84db/plain.toml"
QUICK, SAVED = "--starts 2 --chains 2 --draws 400", "jaxepi-out/plain-fit.nc"
NORTH = "1bd84db/regions.csv --value cases --where region=north"


def results(run, **lines):
    return {name: with_files(run(line)) for name, line in lines.items()}


@since("8208b3d", slow=True)
def demo_commands(run):
    return with_files(run("demo"))


@since("8208b3d")
def data_commands(run):
    return results(run, read=f"read {NORTH}", init=f"init {NORTH} --population 1e5 --force")


@since("8208b3d")
def dynamics_commands(run):
    return results(
        run,
        simulate=f"simulate {PLAIN} --days 60 --step 10",
        analyze=f"analyze {MEASLES}",
        hopf=f"hopf {MEASLES} --along epsilon=1e-5:1",
        boundary=f"hopf {MEASLES} --along zeta=1:1e4 --along epsilon=1e-5:1",
        cycle=f"cycle {MEASLES}",
        branch=f"branch {MEASLES} --along epsilon=1e-5:1 --no-cycles",
        lyapunov=f"lyapunov {MEASLES} --days 1000 --set I0=1e-4",
        map=f"map {MEASLES} --over zeta=100:5000:2 --over epsilon=1e-4:0.1:3:log",
    )


@since("8208b3d")
def fit_commands(run):
    return results(
        run,
        map=f"fit {PLAIN} --method map --profile beta {QUICK}",
        each=f"fit {PLAIN} --method mle --each region {QUICK}",
        slow=f"fit {PLAIN} --set gamma=0.1 --out slow {QUICK}",
        nuts=f"fit {PLAIN} {QUICK}",
        compare=f"compare {SAVED} slow/plain-fit.nc",
        forecast=f"forecast {SAVED} --days 14",
        backtest=f"forecast {SAVED} --backtest --origins 2 --method map",
        counterfactual=f"counterfactual {SAVED} --change zeta=0",
        oscillation=f"oscillation {SAVED} --change mu=1e-4 --over zeta=10:100:2 "
        "--over epsilon=0.01:0.1:2",
        report=f"report {SAVED}",
    )


@since("1bd84db")
def later_commands(run):
    return results(
        run,
        runs=f"simulate {PLAIN} --days 60 --step 10 --runs 200 --set model.population=2000",
        filter=f"filter {PLAIN} --particles 500 --runs 4 --set model.step=1",
        pooled=f"fit {PLAIN} --method map --each region --pool beta --share zeta {QUICK}",
        hub=f"forecast {PLAIN} --method map --days 14 --hubverse XX",
        gpu="check-gpu --device cpu --only stability --scale 1e-6",
    )


@since("1bd84db", slow=True)
def hidden_state_commands(run):
    return results(
        run,
        drift=f"fit 1bd84db/drift.toml --method map {QUICK}",
        particles=f"fit 1bd84db/particles.toml --method mle {QUICK}",
        gpu="check-gpu --device cpu --only drift --scale 0.001",
    )


@since(None, slow=True)
def boundary_commands(run):
    return results(
        run,
        nearest=f"nearest-hopf {MEASLES} --along epsilon=1e-4:1",
        diagram=f"diagram {MEASLES} --along zeta=2000:5000 --along epsilon=0.02:0.05",
    )
