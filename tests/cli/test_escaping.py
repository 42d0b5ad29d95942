"""These tests check quoting and escaping against Hydra's own parser and OmegaConf's own resolver."""

from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf

from rfpinn.cli.escaping import escape_config, quote_literally

PIECES = ["\\", "'", '"', "${", "}", "$", "(", ",", "=", " ", "^", "é", "a", "${oc.env:HOME}"]
AWKWARD_TEXT = st.lists(st.sampled_from(PIECES), max_size=8).map("".join)


@given(AWKWARD_TEXT)
def test_a_quoted_override_resolves_to_the_text(text):
    override = OverridesParser.create().parse_override(f"key={quote_literally(text)}")
    assert OmegaConf.create({"key": override.value()}).key == text


@given(AWKWARD_TEXT)
def test_an_escaped_config_resolves_to_the_original(text):
    node = {"equations": [text], "parameters": {"a": text, "b": 2}}
    assert OmegaConf.to_container(OmegaConf.create(escape_config(node)), resolve=True) == node
