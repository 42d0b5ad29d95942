# This option uses no logger. The run still writes metrics.csv, as every run does.
_target_: null
