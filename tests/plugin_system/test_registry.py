import json
import sys

import attrs
import numpy as np
import pytest

import sysidkit as sk
from systems import record

HEAD = """
import attrs, numpy as np, sysidkit as sk

@attrs.frozen
class Cubic(sk.MatrixModel):
    "A cubic observation."
    power: int = 3
    def features(self, u):
        return np.column_stack([np.ones(len(u)), u**self.power])
"""
GOOD = HEAD + "@sk.hookimpl\ndef sysidkit_models(): return {'cubic': Cubic}\n"
BROKEN = {
    "fails to import": ("import no_such_module", "ModuleNotFoundError"),
    "exits on import": ("raise SystemExit(3)", "SystemExit"),
    "has a syntax error": ("def (", "SyntaxError"),
    "raises in a hook": (GOOD + "@sk.hookimpl\ndef sysidkit_steps(): raise RuntimeError('no licence')", "no licence"),
    "misspells a hook": (GOOD.replace("sysidkit_models", "sysidkit_model"), "Did you mean 'sysidkit_models'"),
    "has a bad signature": (GOOD.replace("models()", "models(config)"), "config"),
    "forgets the decorator": (GOOD.replace("@sk.hookimpl\n", ""), "lacks the decorator"),
    "returns a list": (GOOD.replace("{'cubic': Cubic}", "[Cubic]"), "must return a mapping"),
    "returns the wrong kind": (GOOD.replace("sysidkit_models", "sysidkit_steps"), "subclass of sysidkit.Step"),
    "leaves a method out": (GOOD.replace("sk.MatrixModel", "sk.Model"), "lacks state_space"),
}


@pytest.fixture
def install(tmp_path, monkeypatch, own_registry):
    """Install a distribution the way pip would: a module, and metadata with an entry point."""
    monkeypatch.syspath_prepend(tmp_path)

    def install(name, source):
        (tmp_path / f"{name}.py").write_text(source)
        (info := tmp_path / f"{name}-1.2.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text(f"[sysidkit]\n{name} = {name}\n")

    yield install
    for name in ("aaa", "zzz"):
        sys.modules.pop(name, None)


def cubic(truth, name="cubic"):
    return sk.create_model(name, **truth.parameters)


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_plugin_stops_no_other(install, cli, truth, data, fault):
    source, cause = BROKEN[fault]
    install("aaa", source)
    install("zzz", GOOD.replace("'cubic'", "'sound'"))
    assert np.isfinite(sk.log_likelihood(cubic(truth, "sound"), data))
    with pytest.raises(sk.SysidError, match=f"(?s)Unknown model 'cubic'.*'aaa' failed to load.*{cause}"):
        cubic(truth)
    status, out, _ = cli("plugins")
    assert status == 0
    assert cause in out.partition("broken plugin aaa  [aaa 1.2]")[2]


def test_the_listing_has_packages_versions_options_and_defaults(install, cli):
    install("aaa", GOOD)
    listed = {item["name"]: item for item in json.loads(cli("plugins", "--json")[1])["components"]}
    assert (listed["cubic"]["package"], listed["cubic"]["version"], listed["cubic"]["options"]["power"]) == (
        "aaa",
        "1.2",
        3,
    )
    assert listed["em"]["options"] == {"max_iterations": 1000, "tolerance": 0.01, "accelerate": True}


def test_a_name_claimed_twice_is_an_error_only_when_used(install, truth, tmp_path):
    install("aaa", GOOD)
    install("zzz", GOOD)
    with pytest.raises(sk.SysidError, match="'aaa:cubic', 'zzz:cubic'"):
        cubic(truth)
    fit = sk.identify(record(truth), model="zzz:cubic", identifier="subspace")
    fit.save(tmp_path / "fit.nc")
    assert sk.load(tmp_path / "fit.nc").model == fit.model
    sk.block_plugin("zzz")
    assert type(cubic(truth)).__module__ == "aaa"


def test_an_unknown_optional_hook_is_passed_over(install, truth):
    install("aaa", GOOD + "@sk.hookimpl(optionalhook=True)\ndef sysidkit_widgets(theme): raise RuntimeError")
    assert type(cubic(truth)).__module__ == "aaa"


def test_a_blocked_plugin_is_never_imported(install, monkeypatch, truth):
    install("aaa", GOOD)
    monkeypatch.setenv("SYSIDKIT_BLOCK", "other, aaa")
    with pytest.raises(sk.SysidError, match="'aaa' is blocked"):
        cubic(truth)
    assert "aaa" not in sys.modules
    with pytest.raises(sk.SysidError, match="Did you mean 'aaa'"):
        sk.block_plugin("aab")


def test_a_fit_outlives_its_plugin(install, data, tmp_path):
    install("aaa", GOOD)
    fit = sk.identify(data, model={"name": "cubic", "power": 5}, identifier="subspace")
    fit.save(tmp_path / "fit.nc")
    assert sk.load(tmp_path / "fit.nc").model.power == 5
    assert fit.provenance["versions"]["aaa"] == "1.2"
    sk.block_plugin("aaa")
    for _ in range(2):
        with pytest.warns(sk.SysidWarning, match="stored matrices only"):
            loaded = sk.load(tmp_path / "fit.nc")
        assert np.array_equal(loaded.model.state_space().C, fit.model.C)
        assert repr(loaded).startswith("Model           cubic, order 2")
        loaded.save(tmp_path / "fit.nc")
    with pytest.raises(sk.SysidError, match="needs its plugin"):
        sk.simulate(loaded, data)


def test_a_script_registers_and_replaces_a_component(own_registry, data):
    def make(stage):
        @attrs.frozen
        class Idle(sk.Identifier):
            def identify(self, problem):
                with sk.Progress(stage, 0) as progress:
                    progress.record(start := problem.start(), problem.estimator.log_likelihood(start, problem.signals))
                return progress.fit()

        return Idle

    for stage in ("first", "second"):
        sk.register("idle", make(stage))
        with pytest.warns(sk.SysidWarning):
            assert sk.identify(data, identifier="idle").history["stage"] == stage
    with pytest.raises(sk.SysidError, match="must subclass"):
        sk.register("bad", dict)


def test_a_reader_that_raises_does_not_block_other_formats(own_registry, tmp_path):
    class Nosy(sk.Reader):
        @classmethod
        def claims(cls, path, head):
            raise RuntimeError

        def read(self, path):
            raise RuntimeError

    sk.register("nosy", Nosy)
    (tmp_path / "log.csv").write_text("y\n1\n2\n")
    assert sk.read(tmp_path / "log.csv").sizes["time"] == 2
