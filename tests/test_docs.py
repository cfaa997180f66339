"""The code in the docs, the docstrings and the examples runs."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import pytest
from PIL import Image

import fastel
from fastel._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "docs"}
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        for optional in re.findall(r"^(?:from|import) (skimage|torch)\b", block, re.MULTILINE):
            pytest.importorskip(optional)
        exec(compile(block, page.name, "exec"), names)


PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (fastel, fastel.preprocess, fastel.simulate)
    for name in module.__all__
    if callable(getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_says_what_it_returns_and_has_an_example_that_runs(
    name, tmp_path, monkeypatch
):
    text = inspect.getdoc(PUBLIC[name])
    assert inspect.isclass(PUBLIC[name]) or "\nReturns\n-------" in text
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize(("script", "pictures"), [("paper_ct", 3), ("paper_emission", 2)])
def test_the_papers_experiments_in_quick_mode(script, pictures, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [script, "--quick", "-o", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    assert re.search(r"^\| EL \|.* 0\.\d{4}", capsys.readouterr().out, re.MULTILINE)
    assert len(list(tmp_path.glob("*.png"))) == pictures


def test_the_deblurring_example(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["deblur", "-o", str(tmp_path)])
    runpy.run_path(str(ROOT / "examples" / "deblur.py"), run_name="__main__")
    blurred, plain, restored = map(float, re.findall(r"error (\S+)", capsys.readouterr().out))
    assert restored < 0.6 * plain < 0.6 * blurred


def test_the_picture_of_a_real_scan(real_data, tmp_path, monkeypatch):
    scan, picture = real_data / "tooth" / "tooth.h5", tmp_path / "tooth.png"
    monkeypatch.setattr(sys, "argv", ["", str(scan), "slices=0", "bin=2", "-o", str(picture)])
    runpy.run_path(str(ROOT / "examples" / "real_scan.py"), run_name="__main__")
    with Image.open(picture) as image:
        assert image.width > image.height > 300


def test_the_demo(tmp_path, capsys):
    picture = tmp_path / "demo.png"
    assert main(["demo", "-o", str(picture)]) == 0
    errors = [float(x) for x in re.findall(r"^.{24} +(0\.\d+)", capsys.readouterr().out, re.M)]
    assert len(errors) == 4
    assert errors[-1] == min(errors) < 0.02
    with Image.open(picture) as image:
        assert image.width > 1000
    assert main(["demo", "-o", str(picture)]) == 1
