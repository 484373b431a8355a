import pytest

from b2l_jax.data import read_panel
from b2l_jax.errors import DataError, DataWarning


@pytest.fixture
def events(write):
    """A tie list with one tie at each time."""
    return lambda *times: write(
        "time;source;target;sign\n" + "".join(f"{t};a;b{i};1\n" for i, t in enumerate(times))
    )


@pytest.mark.parametrize(
    ("times", "options", "waves"),
    [
        (["W10", "W9"], {}, ("W9", "W10")),
        (["-1", "-2", "3"], {}, (-2, -1, 3)),
        (["3rd", "1st"], {}, ("1st", "3rd")),
        (["Feb 2021", "Dec 2020", "Jan 2021"], {}, ("Dec 2020", "Jan 2021", "Feb 2021")),
        (["13/01/2021", "02/03/2020"], {}, ("2020-03-02", "2021-01-13")),
        (["01/13/2021", "02/03/2020"], {}, ("2020-02-03", "2021-01-13")),
        (["02/03/2020"], {"dayfirst": True}, ("2020-03-02",)),
        (["2020-03-02"], {"dayfirst": True}, ("2020-03-02",)),
        (["post", "pre"], {"waves": ["pre", "post"]}, ("pre", "post")),
        (["2020-03-05", "2020-01-31"], {"period": "month"}, ("2020-01", "2020-02", "2020-03")),
        (["1577836799", "1577836800"], {"period": "year"}, (2019, 2020)),
        (["20200331", "20200401"], {"period": "quarter"}, ("2020Q1", "2020Q2")),
        (["2020-01-01T00:30+01:00"], {"period": "day"}, ("2019-12-31",)),
        (["1946", "1949", "1950"], {"period": 4}, (1946, 1950)),
        (["1577836800"], {"breaks": ["2019-06-01", "2020-06-01"]}, ("2019-06-01",)),
    ],
)
def test_labels_and_order(events, times, options, waves):
    assert read_panel(events(*times), **options).waves == waves


def test_breaks_include_their_start_only(events):
    with pytest.warns(DataWarning, match="outside breaks"):
        panel = read_panel(events(0, 4, 5, 10), breaks=[0, 5, 10])
    assert panel.describe().waves["positive"].to_dict() == {0: 2, 5: 1}


def test_words_keep_the_order_of_the_rows(events):
    with pytest.warns(DataWarning, match="waves="):
        assert read_panel(events("pre", "post")).waves == ("pre", "post")


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/01/2020", "02/03/2020"], {}, "row 3: '02/03/2020'.*dayfirst="),
        (["13/01/2020", "01/13/2020"], {}, "row 3.*day first"),
        (["2020-02-31"], {}, "row 2.*not a valid date"),
        (range(51), {}, "51 distinct times.*period="),
        ([1, 2], {"period": "year"}, "not a date"),
        (["2020-01-01"], {"period": 3}, "The times are dates"),
        ([1, 10**9], {"period": 1}, "limit"),
        ([1, 2], {"breaks": [3, 1]}, "increasing"),
        ([1, 2], {"breaks": [1, 3], "period": 1}, "not both"),
    ],
)
def test_unclear_times(events, times, options, message):
    with pytest.raises(DataError, match=message):
        read_panel(events(*times), **options)
