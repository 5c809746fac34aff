"""From a table of counts to combined forecasts, with no study to write."""
