import json
import pickle
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jaxrel.pipelines import Growth, JointModel, Scatter, Sizing
from jaxrel.pipelines.joints._kernel.quantiles import unit_quantiles
from jaxrel.pipelines.joints.nominal import Nominal, nominal_table
from tests.pipelines.joints import quadrature
from tests.pipelines.joints.cases import chapter_4_model, chapter_5_model, joint


def test_keys_that_are_not_given_keep_their_defaults():
    for change in ({"mean": 0.3}, Growth(mean=0.3)):
        growth = JointModel(depth_growth=change).depth_growth
        assert (growth.distribution, growth.mean, growth.cov, growth.within) == ("weibull", 0.3, 0.5, 0.5)


def test_the_model_error_follows_the_burst_model():
    model = JointModel().replace(burst_model="mod-b31g")
    assert model.model_error == Scatter(distribution="gumbel", mean=1.297, cov=0.258)
    assert "yield strength" in model.assumptions()
    assert "tensile strength" in JointModel().assumptions()


def test_replace_merges_and_a_new_spread_displaces_the_old():
    model = JointModel(depth={"tolerance": 15, "within": 0.3}).replace(depth=Sizing(std=4.0, slope=1.1))
    assert (model.depth.std, model.depth.slope, model.depth.within) == (4, 1.1, 0.3)
    assert "1.1 × reported" in model.assumptions()["depth"]


@pytest.mark.parametrize(
    "model",
    [
        JointModel(),
        chapter_4_model(0.2, law="power", exponent=0.5),
        chapter_5_model(0.4),
        JointModel(depth_growth={"law": "gamma-process"}, length={"std": np.float64(3)}),
    ],
)
def test_a_model_survives_being_stored(model):
    config = json.loads(json.dumps(model.to_config()))
    assert config["format_version"] == 1
    for copy in (JointModel.from_config(config), pickle.loads(pickle.dumps(model))):
        assert copy.to_config() == config
        assert copy.assumptions() == model.assumptions()


def test_the_law_of_a_stored_model_can_be_changed():
    stored = JointModel.from_config(JointModel().to_config())
    assert stored.replace(depth_growth={"law": "gamma-process"}).depth_growth.distribution == "gamma"


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"wal": {}}, "wal is not a known key .did you mean wall"),
        ({"depth_growth": {"rate": 0.1}}, "depth_growth.rate is not a known key"),
        ({"format_version": 2, "new_key": 1}, "format_version 2 is newer"),
        ({"wall": {"cov": -0.1}}, "wall.cov"),
        ({"wall": {"cov": "1.5 %"}}, "wall.cov"),
        ({"wall": {"cov": True}}, "wall.cov"),
        ({"wall": {"mean": float("nan")}}, "wall.mean"),
        ({"wall": 0.015}, "wall should be a table"),
        ({"pressure": {"distribution": "cauchy"}}, "pressure.distribution.*gumbel"),
        ({"pressure": {"within": -0.2}}, "pressure.within"),
        ({"pressure": {"within": ["shared"]}}, "pressure.within"),
        ({"depth": {"tolerance": 10, "std": 3}}, "only one"),
        ({"depth": {"confidence": 80}}, "depth.confidence"),
        ({"depth_growth": {"exponent": 0.5}}, "exponent needs law = 'power'"),
        ({"depth_growth": {"law": "power"}}, "exponent is needed"),
        ({"depth_growth": {"law": "gamma-process", "distribution": "weibull"}}, "gamma"),
        ({"depth_growth": {"law": "gamma-process"}, "growth_correlation": 0.5}, "both growths"),
        ({"depth_growth": {"within": 0}, "growth_correlation": 0.8}, "at most ±0.7071"),
        ({"burst_model": "dnv"}, "no model error is known"),
        ({"burst_model": "shell92", "model_error": {"cov": 0.1}}, "no model error is known"),
        ({"burst_model": "rstreng"}, "rstreng"),
        ({"leak_fraction": 80}, "leak_fraction"),
        ([("wall", {})], "table of settings"),
    ],
)
def test_refusals_name_the_key(config, words):
    with pytest.raises(ValueError, match=words) as caught:
        JointModel.from_config(config)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("cov", [0.03, 0.5])
def test_quantiles_match_scipy(cov):
    scores = np.linspace(-6, 6, 25)
    peers = {
        "normal": stats.norm(1, cov),
        "lognormal": quadrature.lognormal(1, cov),
        "gumbel": quadrature.gumbel(1, cov),
        "gamma": stats.gamma(cov**-2, scale=cov**2),
    } | ({"weibull": quadrature.weibull(1, cov)} if cov == 0.5 else {})
    table = unit_quantiles([(name, cov) for name in peers], scores)
    for row, peer in zip(table, peers.values(), strict=True):
        assert (peer.mean(), peer.std()) == pytest.approx((1, cov))
        expected = peer.isf(stats.norm.sf(scores))
        np.testing.assert_allclose(row, expected, rtol=1e-6, atol=1e-7)


def test_a_features_own_values_win():
    features = joint(
        [20, 20, 20],
        50,
        depth_tolerance_pct=[np.nan, 20, np.nan],
        growth_mm_per_year=[np.nan, 0.1, 0.1],
        grows=[True, True, False],
    )
    nominal = Nominal(*nominal_table(features, JointModel(depth={"intercept": 5, "slope": 1.5})).T)
    np.testing.assert_allclose(nominal.depth, 0.35 * 5.56)
    np.testing.assert_allclose(nominal.depth_std / 5.56, [0.0780, 0.1561, 0.0780], atol=5e-5)
    assert list(nominal.depth_growth) == [0.2, 0.1, 0]
    assert list(nominal.length_growth) == [5, 5, 0]


def test_the_manual_states_the_defaults():
    page = (Path(__file__).parents[3] / "docs" / "joint-model.md").read_text(encoding="utf-8")
    assert tomllib.loads(page.split("```toml")[1].split("```")[0]) == {
        name: {key: x for key, x in value.items() if key != "exponent"} if isinstance(value, dict) else value
        for name, value in JointModel().to_config().items()
    }
