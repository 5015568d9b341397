"""Every public function's docstring gives its parameters, its result and an example, and every example runs."""

import doctest
import inspect
import re

import pytest

import sysidkit as sk

pytestmark = pytest.mark.filterwarnings("ignore::sysidkit.SysidWarning")


def public_names():
    for name in sk.__all__:
        value = getattr(sk, name)
        if inspect.ismodule(value):
            yield from ((f"{name}.{member}", getattr(value, member)) for member in value.__all__)
        else:
            yield name, value


PUBLIC = dict(public_names())
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isroutine(value)]
CLASSES = [name for name, value in PUBLIC.items() if inspect.isclass(value) and name != "Array"]


def sections_of(function):
    parts = re.split(r"^(\w+)\n-+$", inspect.getdoc(function) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def examples_of(name):
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs=PUBLIC)
    return [test for test in found if test.examples]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_gives_its_parameters_its_result_and_an_example(name):
    sections = sections_of(PUBLIC[name])
    signature = inspect.signature(PUBLIC[name])
    headings = re.findall(r"^(\S[^:\n]*).*\n +\S", sections.get("Parameters", ""), re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(headings))) == sorted(signature.parameters)
    if signature.return_annotation not in (None, "None"):
        assert sections.get("Returns", "").strip()
    assert ">>>" in sections.get("Examples", "")


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_says_what_it_is(name):
    own = PUBLIC[name].__doc__
    assert own
    assert not own.startswith(f"{PUBLIC[name].__name__}("), "This is only the text that a named tuple is given."


@pytest.mark.parametrize("name", [name for name in FUNCTIONS + CLASSES if examples_of(name)])
def test_the_examples_run(name, tmp_path, monkeypatch, own_registry):
    monkeypatch.chdir(tmp_path)
    for example in examples_of(name):
        assert not doctest.DocTestRunner().run(example).failed
