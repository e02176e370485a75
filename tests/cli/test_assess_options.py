import pytest

from jaxrel.cli.assess_options import growth_rate
from jaxrel.cli.flags import as_flags
from jaxrel.files.arguments import spelled
from jaxrel.files.errors import InputError
from jaxrel.workflows.joint_model import joint_model


@pytest.mark.parametrize(
    ("text", "rate"), [("0.3 mm/yr", 0.3), ("0.3mmpy", 0.3), ("10MPY", 0.254), ("0.01ipy", 0.254)]
)
def test_growth_in_the_usual_spellings(text, rate):
    assert joint_model(None, None, growth_rate(text)).depth_growth.mean == pytest.approx(rate)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("wall.mean = 9.5", "--wall"),
        ("tensile_strength.mean = 560", "--smts"),
        ("pressure.mean = 7", "--pressure"),
        ("wall.cov = 1.5", "fraction"),
        ("depth.tolerance = 0.1", "per cent"),
        ("immediate_depth_pct = 0.8", "per cent"),
        ("depth_growth.mean = 300", "mm a year"),
    ],
)
def test_a_config_with_a_slip_of_units_is_refused(tmp_path, line, cure):
    (tmp_path / "model.toml").write_text(line)
    with spelled(as_flags), pytest.raises(InputError, match=f"model.toml: {line} is not from .*{cure}"):
        joint_model(tmp_path / "model.toml", None, None)


def test_a_config_may_switch_an_error_off(tmp_path):
    (tmp_path / "model.toml").write_text("depth.tolerance = 0\nwall.cov = 0")
    model = joint_model(tmp_path / "model.toml", None, None)
    assert (model.depth.tolerance, model.wall.cov) == (0, 0)
