import tomllib

from hypothesis import example, given
from hypothesis import strategies as st

from stationflow.core.toml import setting

VALUES = st.recursive(
    st.text() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.dates(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=5,
)


@given(st.text(), VALUES)
@example("a b", "\x7f\U000e0001\u202e")
def test_a_setting_is_printable_and_reads_back_as_it_was(key, value):
    line = setting(key, value)
    assert line.isprintable()
    assert tomllib.loads(line) == {key: value}
