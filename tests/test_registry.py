import importlib
import sys

import pytest

import flare
from flare import FlareError, FlareWarning, registry
from flare.dynamics.library import Polynomial

TERMS = "from flare.dynamics.library import Polynomial\nclass Terms(Polynomial): pass\n"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lays out a package with the entry points and the modules given, as pip would."""
    monkeypatch.setattr(registry, "_entries", {})
    monkeypatch.syspath_prepend(tmp_path)

    def lay_out(package, points, group="flare.libraries", **modules):
        files = {f"{package}/{name}.py": text for name, text in ({"__init__": TERMS} | modules).items()}
        files[f"{package}-1.dist-info/METADATA"] = f"Name: {package}\nVersion: 1\n"
        files[f"{package}-1.dist-info/entry_points.txt"] = f"[{group}]\n{points}\n"
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        importlib.invalidate_caches()

    yield lay_out
    for name in [name for name in sys.modules if name.startswith("acme")]:
        del sys.modules[name]


def test_an_entry_point_is_imported_only_when_it_is_used(install):
    install("acme", "mine = acme:Terms [extra]")
    assert registry.entries("library")["mine"].origin == "package acme"
    assert registry.describe(Polynomial())["name"] == "polynomial"
    assert "acme" not in sys.modules
    described = registry.describe(registry.resolve("library", "mine")(degree=3))
    assert (described["name"], registry.create("library", described).degree) == ("mine", 3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("decorator", ["", "@flare.register('mine')\n"])
def test_a_class_that_its_package_exports_keeps_its_name(install, decorator):
    inner = "import flare\n" + TERMS.replace("class", decorator + "class")
    install("acme", "mine = acme:Terms", __init__="from acme.inner import Terms", inner=inner)
    assert registry.name_of(registry.resolve("library", "mine")) == "mine"


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("import absent_thing", r"acme.bad:Terms \(package acme\) cannot be imported: .*'absent_thing'"),
        ("raise SystemExit('no licence')", "cannot be imported: SystemExit: no licence"),
        ("", "cannot be imported: AttributeError"),
        ("Terms = 3", "is no library"),
        ("from flare.networks.mlp import MlpEncoder as Terms", "is no library"),
        ("import flare\nclass Terms(flare.Library): pass", "must implement terms"),
    ],
)
def test_a_broken_entry_point_is_explained_and_stops_no_other(install, source, message):
    install("acme", "bad = acme.bad:Terms\ngood = acme:Terms", bad=source)
    with pytest.raises(FlareError, match=message):
        registry.resolve("library", "bad")
    assert registry.resolve("library", "good").__module__ == "acme"


def test_a_name_that_several_packages_claim_is_refused_and_each_keeps_its_class_path(install):
    packages = ["acme1", "acme2", "acme3"]
    for package in packages:
        install(package, f"mine = {package}:Terms")
    with pytest.raises(FlareError, match="claimed by " + " and ".join(rf"{p}.Terms \(package {p}\)" for p in packages)):
        registry.resolve("library", "mine")
    for package in packages:
        assert registry.name_of(registry.resolve("library", f"{package}.Terms")) == f"{package}.Terms"


@pytest.mark.parametrize(("kind", "name"), [("library", "polynomial"), ("system", "pendulum")])
def test_a_package_cannot_take_one_of_flares_names(install, kind, name):
    install("acme", f"{name} = acme:Terms", registry.GROUPS[kind])
    with pytest.warns(FlareWarning, match=r"FLARE's own, and so cannot stand for acme.Terms \(package acme\)"):
        assert registry.resolve(kind, name).__module__.startswith("flare")


def test_a_decorator_with_a_taken_name_never_leaves_the_wrong_class_in_use(install):
    with pytest.warns(FlareWarning, match="'polynomial' is claimed by"):
        mine = flare.register("polynomial")(type("Mine", (Polynomial,), {}))
    with pytest.raises(FlareError, match="Choose by class path"):
        registry.resolve("library", "polynomial")
    for cls in (mine, Polynomial):
        assert registry.resolve("library", registry.name_of(cls)) is cls


@pytest.mark.filterwarnings("error")
def test_a_class_that_is_defined_again_replaces_itself(install):
    for _ in range(2):
        latest = flare.register("mine")(type("Mine", (Polynomial,), {}))
    assert registry.resolve("library", "mine") is latest


def test_a_class_path_is_not_imported_until_the_user_has(install):
    install("acme", "")
    with pytest.raises(FlareError, match=r"Unknown library 'acme\.Terms'.*--plugin acme"):
        registry.resolve("library", "acme.Terms")
    assert "acme" not in sys.modules
    assert importlib.import_module("acme").Terms is registry.resolve("library", "acme.Terms")
    with pytest.raises(FlareError, match="is no library"):
        registry.create("library", {"name": "builtins.dict", "arguments": {}})


def test_mistakes_are_named(install):
    with pytest.raises(FlareError, match="needs a name"):
        flare.register(Polynomial)
    with pytest.raises(FlareError, match="derive it from"):
        flare.register("mine")(dict)
    with pytest.raises(FlareError, match=r"'polynomial' cannot be made from its saved arguments .*'power'"):
        registry.create("library", {"name": "polynomial", "arguments": {"power": 2}})
