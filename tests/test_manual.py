"""Every code block of the README and the docs runs, and so does every example."""

import doctest
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]


def run_example(name, capsys, *arguments):
    """Call `main(*arguments)` of the example `name`, and return its standard output."""
    importlib.import_module(f"examples.{name}").main(*arguments)
    return capsys.readouterr().out


def extract_numbers(pattern, text):
    """Return each match of `pattern` in `text`, as a float."""
    return [float(number) for number in re.findall(pattern, text)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    namespace = {}
    search_path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        assert language in ("python", "pycon", "sh", "math", "mermaid")
        if language == "python":
            exec(code, namespace)
        elif language == "pycon":
            transcript = doctest.DocTestParser().get_doctest(code, namespace, page.name, None, 0)
            assert doctest.DocTestRunner().run(transcript, clear_globs=False).failed == 0
            namespace = transcript.globs
        elif language == "sh":
            subprocess.run(
                ["bash", "-ec", code], check=True, env=os.environ | {"PATH": search_path}
            )
    check_links(text, page)


def find_anchors(page):
    """Return the link anchors of the headings in the Markdown file `page`."""
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def check_links(text, page):
    """Assert that each relative link in `text` resolves from `page`, including its anchor."""
    for link, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text):
        linked_path = page.parent / link if link else page
        assert linked_path.exists(), link
        assert not anchor or anchor in find_anchors(linked_path), f"{link}#{anchor}"


@pytest.mark.slow
def test_tutorial_output_matches_its_stored_output(tmp_path):
    def collect_stdout(notebook):
        outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
        return "".join(output.text for output in outputs if output.get("name") == "stdout")

    path = ROOT / "docs" / "tutorial.ipynb"
    notebook = nbformat.read(path, as_version=4)
    stored_output = collect_stdout(notebook)
    nbclient.execute(notebook, cwd=tmp_path)
    # Ignore numbers: gate counts come from searches, which depend on the machine's rounding.
    assert re.sub(r"[\d.]+", "0", collect_stdout(notebook)) == re.sub(r"[\d.]+", "0", stored_output)
    khk_error, reference_error = extract_numbers(r"mean error (\S+)", collect_stdout(notebook))
    assert khk_error < reference_error / 2
    check_links("".join(cell.source for cell in notebook.cells if "outputs" not in cell), path)


def test_every_example_has_a_test():
    test_sources = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    names = [path.stem for path in ROOT.glob("examples/*.py")]
    usage_pattern = r'(examples\.|examples import |run_example\("){}\b'
    assert [name for name in names if not re.search(usage_pattern.format(name), test_sources)] == []


def test_fourier_transform_example_is_exact_within_18_gates(capsys):
    output = run_example("fourier_transform", capsys)
    assert extract_numbers(r"line: (\d+)", output)[0] <= 18
    assert extract_numbers(r"included: (\S+)", output)[0] < 1e-12


def test_phase_estimation_example_recovers_each_phase(capsys):
    output = run_example("phase_estimation", capsys)
    assert extract_numbers(r"estimated (\S+)", output) == [5 / 16, 9 / 16, 2 / 16, 14 / 16]
    assert extract_numbers(r"probability (\S+)", output) == [1] * 4


@pytest.mark.slow
def test_grover_example_finds_the_marked_item_under_noise(capsys, monkeypatch):
    monkeypatch.setattr("examples.grover.MARKED_BITS", [1, 0, 1, 1])
    output = run_example("grover", capsys)
    assert min(extract_numbers(r"item in (\d+)%", output)) > 30


def test_training_example_lowers_the_energy(capsys, monkeypatch):
    monkeypatch.setattr("examples.training.STEP_COUNT", 2)
    first_energy, second_energy = extract_numbers(
        r": energy (\S+)", run_example("training", capsys)
    )
    assert second_energy < first_energy - 0.5


def test_quench_example_matches_the_exact_evolution(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("examples.quench.TIMES", [0.5, 1.0])
    output = run_example("quench", capsys, tmp_path / "figure.svg")
    assert max(extract_numbers(r"difference (\S+)", output)) < 1e-3
    assert extract_numbers(r"(\d+) CZ", output)[0] < 700


@pytest.mark.slow
def test_hubbard_example_matches_the_exact_evolution(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("examples.hubbard.STEP_COUNTS", [2])
    output = run_example("hubbard", capsys, tmp_path / "figure.svg")
    assert extract_numbers(r"difference (\S+)", output)[0] < 0.02
    assert extract_numbers(r"(\d+) CZ", output)[0] < 170


def test_image_example_reaches_its_fidelity(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("examples.image_loading.FIDELITIES", [0.8])
    monkeypatch.setattr("examples.image_loading.SIDE", 8)
    output = run_example("image_loading", capsys, tmp_path / "figure.svg")
    assert extract_numbers(r"fidelity (\S+)", output)[0] >= 0.8
    assert extract_numbers(r"(\d+) CNOTs", output)[0] <= 9


def test_vqe_example_reaches_the_ground_energy(capsys):
    initial_energy, trained_energy, exact_energy = extract_numbers(
        r"energy (-[\d.]+)", run_example("vqe", capsys)
    )
    assert initial_energy > exact_energy + 0.02
    assert abs(trained_energy - exact_energy) < 1e-5


def test_bch_example_shows_that_only_the_series_fails_at_large_norm(capsys, tmp_path):
    output = run_example("bch_convergence", capsys, tmp_path / "figure.svg")
    *series_errors, involution_error = extract_numbers(r", (\S+) at 3", output)
    assert min(series_errors) > 0.1
    assert involution_error < 1e-13


def test_paper_example_reproduces_the_published_m0(capsys):
    assert extract_numbers(r"within (\S+)", run_example("paper_example", capsys))[0] <= 1e-4
