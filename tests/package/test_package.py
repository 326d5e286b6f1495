"""The public names, the dependencies, and the main job."""

import ast
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jax_oblivious as jo
from jax_oblivious.__main__ import main

PUBLIC = {
    "jax_oblivious": """AccumulateState Accumulator
        AggregateState Anchor Descent DescentState Fit History MeanList Reason RobustMean
        ShiftEstimate Solution SourcesState Status StatusError StepInfo accumulate aggregate
        aggregate_sources baselines check dataset_oracle descent estimate_shift fit
        list_decode_mean make_anchor metrics migrate minimize pairwise_median paper plots problems
        prune robust_mean""",
    "jax_oblivious.baselines": """bant bygars centred_clipping clipped_mean fltrust geometric_median
        mean median multi_krum nearest_neighbour_mixing trimmed_mean zeno""",
    "jax_oblivious.flower": "Robust RobustFedAvg",
    "jax_oblivious.paper": """InexactGradients Iterates Rotation amplification_repeats choose_k
        conditional_mean fast_rotation haar_rotation hard_instance indistinguishable_oracles
        inexact_learner inexact_oracle inexact_oracle_rows interval_masses k_range learner_steps
        list_size_lower_bound mean_from_optimizer median_tightness noisy_grad_desc p_hat
        query_count rough_estimate_rows shift_1d shift_high_d shift_rounds shift_rows
        subsample_list_decode subsample_list_size""",
    "jax_oblivious.problems": """atoms broken_floats cauchy corrupt direction exponential gaussian
        log_uniform_ray oblivious pareto_ray""",
    "jax_oblivious.plots": "cloud paths residuals source_weights",
}


@pytest.fixture(params=PUBLIC)
def module(request):
    return importlib.import_module(request.param)


def test_the_public_names_are_pinned_and_documented(module):
    assert sorted(module.__all__) == PUBLIC[module.__name__].split()
    for name in module.__all__:
        text = vars(getattr(module, name)).get("__doc__") or getattr(module, name).__doc__
        assert text and not text.startswith(f"{name}(")  # a named tuple makes one up


def test_each_function_names_its_arguments_and_an_example_is_near(module):
    """Those that all functions of a module share are explained once."""
    shared = {"key", "alpha", "sigma", *re.findall(r"`(\w+)`", module.__doc__)}
    for function in filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)):
        text, names = function.__doc__, inspect.signature(function).parameters
        unnamed = set(names) - shared - set(re.findall(r"\w+", text))
        assert all(name.startswith("max_") for name in unnamed), (function, unnamed)
        assert ">>>" in text or "has an example" in text or ">>>" in module.__doc__, function


def test_the_reason_codes_are_pinned():
    assert [jo.Reason(code).name for code in range(len(jo.Reason))] == [
        "NONE",
        "BROKEN",
        "COPY",
        "LONG",
        "OUTLIER",
        "REVERSED",
        "ZERO",
    ]


def test_the_status_codes_are_pinned():
    names = """OK FEW_ROWS AMBIGUOUS ALPHA_TOO_LARGE NOISE_CHANGED NO_WINDOW NO_MATCH NO_USABLE_ROWS
        DIVERGED UNUSED DROPPED NO_AGREEMENT BAD_ARGUMENT WRONG_STATE NO_MODEL NOT_CONVERGED
        BAD_START ROUNDED WEAK_EVIDENCE"""
    assert [jo.Status(code).name for code in range(len(jo.Status))] == names.split()


def test_the_source_imports_only_what_it_declares():
    imported = set()
    for path in Path(jo.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    packages = {name.split(".")[0] for name in imported} - sys.stdlib_module_names
    assert packages == {"chex", "jax", "jax_oblivious", "numpy", "optax", "flwr"}


def test_the_library_imports_without_extras_and_the_main_job_names_them():
    hide = "import sys; sys.modules.update(dict.fromkeys('sklearn matplotlib tqdm flwr'.split()))"
    program = f"{hide}; from jax_oblivious.__main__ import main; main([])"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 1 and "pip install scikit-learn" in result.stderr
    assert "Traceback" not in result.stderr


def main_job(flags, tmp_path, capsys):
    """Its text, and the accuracies in its table."""
    output = tmp_path / "curves.png"
    main([*flags.split(), "--no-cache", "--output", str(output)])
    text = capsys.readouterr().out
    if importlib.util.find_spec("matplotlib"):
        assert output.read_bytes().startswith(b"\x89PNG")
    else:
        assert "install matplotlib" in text
    rows = re.findall(r"^(\S.*?) +(\d\.\d{3}) +[\d.]+$", text, re.MULTILINE)
    return text, {name: float(value) for name, value in rows}


@pytest.mark.integration
def test_the_main_job_beats_the_usual_defences(tmp_path, capsys):
    accuracy = main_job("--corruption mislabelled --steps 30 --batch-size 48", tmp_path, capsys)[1]
    ours = min(accuracy.pop("jax-oblivious"), accuracy.pop("the paper's steps"))
    assert ours > accuracy.pop("clairvoyant") - 0.05 > 0.7
    assert max(accuracy.values()) < 0.4 and len(accuracy) == 5


@pytest.mark.integration
def test_the_main_job_trains_through_a_faulty_majority_and_names_it(tmp_path, capsys):
    text, accuracy = main_job("--fault flipped-labels --steps 60", tmp_path, capsys)
    assert (
        accuracy["jax-oblivious"] > accuracy["clairvoyant"] - 0.03 > 0.75 > 0.2 > accuracy["mean"]
    )
    assert "Honest but shut out: none. Faulty but kept: none." in text and len(accuracy) == 7


@pytest.mark.parametrize(
    "flag", ["--alpha=2", "--alpha=0.001", "--steps=0", "--output=no/such.png", "--fault=x"]
)
def test_the_main_job_refuses_bad_flags(flag, capsys):
    with pytest.raises(SystemExit):
        main([flag])
    assert flag[2:].split("=")[0] in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.integration
def test_the_main_job_aligns_two_images_from_matches_that_are_mostly_wrong(tmp_path, capsys):
    text = main_job("--align", tmp_path, capsys)[0]
    errors = {name: float(x) for name, x in re.findall(r"^(\S.*?) +(\d+\.\d)$", text, re.MULTILINE)}
    assert errors["jax-oblivious"] < errors["clairvoyant"] + 1 < 20 < errors["least squares"]
    assert int(re.search(r"(\d+)% of them wrong", text)[1]) > 50
