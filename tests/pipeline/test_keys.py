import inspect

import attrs
import pytest

import sysidkit as sk
from sysidkit.cli import cli
from sysidkit.plugin_system import registry

# What a step takes from the steps before it, or from the pipeline.
SUPPLIED = {"data", "test", "fit", "executor", "options", "check"}


def arguments(function):
    return inspect.signature(function).parameters.keys() - SUPPLIED


def keys(step):
    return attrs.fields_dict(registry.current().find("step", step).component).keys()


@pytest.mark.parametrize("name", ["read", "identify", "select", "describe", "uncertainty", "report", "export"])
def test_every_argument_is_a_key(name):
    assert arguments(getattr(sk, name)) <= keys(name)


def test_select_has_the_options_of_identify():
    assert arguments(sk.identify) - {"order", "model", "focus", "initial"} <= keys("select")


@pytest.mark.parametrize(("command", "step"), [("fit", "identify"), ("batch", "identify"), ("select", "select")])
def test_every_key_is_a_flag(command, step):
    assert {*keys(step), *keys("read")} - {"initial", "path", "into", "like", "repair_later"} <= {
        flag.name for flag in cli.commands[command].params
    }
