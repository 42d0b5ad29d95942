from rfpinn.reports.table_formats import Table

TABLE = Table(
    ["run", "error", "seconds", "flux"],
    [["a_b\n_c", 1 / 3, 1 / 3, 1 / 3], ["d", None, 2.0, 7]],
    precise_columns={"flux"},
)


def test_the_console_aligns_columns_and_rounds_each_by_its_kind():
    assert TABLE.console().splitlines() == [
        "run     error     seconds  flux",
        "------  --------  -------  ----------",
        "a_b _c  3.33e-01  0.33     0.33333333",
        "d       -         2.00     7",
    ]


def test_markdown_escapes_only_an_underscore_that_could_start_emphasis():
    assert TABLE.markdown().splitlines()[2].startswith(r"| a_b \_c |")


def test_csv_keeps_every_digit():
    assert TABLE.csv().endswith(f",{1 / 3},{1 / 3},{1 / 3}\nd,,2.0,7\n")
