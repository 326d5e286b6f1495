"""The public names, the direction of imports, and the main job."""

import ast
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jax_oblivious as jo
from benchmarks.shift_cases import geometric_median
from jax_oblivious.__main__ import main
from jax_oblivious._demo.defences import DEFENCES

PUBLIC = {
    jo: """AggregateState Anchor Descent DescentState History MeanList RobustMean ShiftEstimate
        Solution Status StatusError StepInfo aggregate check descent estimate_shift
        list_decode_mean make_anchor minimize pairwise_median paper plots problems prune
        robust_mean""",
    jo.paper: """InexactGradients Iterates Rotation amplification_repeats choose_k conditional_mean
        fast_rotation haar_rotation hard_instance indistinguishable_oracles inexact_learner
        inexact_oracle inexact_oracle_rows interval_masses k_range learner_steps
        list_size_lower_bound mean_from_optimizer median_tightness noisy_grad_desc p_hat
        query_count rough_estimate_rows shift_1d shift_high_d shift_rounds shift_rows
        subsample_list_decode subsample_list_size""",
    jo.problems: """atoms broken_floats cauchy corrupt direction exponential gaussian
        log_uniform_ray oblivious pareto_ray""",
    jo.plots: "cloud paths",
}
LAYERS = (
    *("_kernels", "_extras", "_sharding", "_status", "_checks", "_rows", "_shift", "_mean"),
    *(
        "_tracking",
        "_sources",
        "_training",
        "_moved",
        "baselines",
        "problems",
        "paper",
        "plots",
        "_demo",
        "__main__",
        "__init__",
    ),
)


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_public_names_are_pinned_and_in_the_reference(module):
    assert sorted(module.__all__) == PUBLIC[module].split()
    reference = (Path(__file__).parent.parent / "docs" / "reference.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__ and (
            f"`{name}" in reference or f".{name}`" in reference
        )


def test_the_status_codes_are_pinned():
    names = "OK FEW_ROWS AMBIGUOUS ALPHA_TOO_LARGE NOISE_CHANGED NO_WINDOW NO_MATCH NO_USABLE_ROWS"
    assert [jo.Status(code).name for code in range(11)] == [
        *names.split(),
        "DIVERGED",
        "UNUSED",
        "DROPPED",
    ]


def test_imports_point_one_way():
    root = Path(jo.__file__).parent
    for path in root.rglob("*.py"):
        own = LAYERS.index(path.relative_to(root).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jax_oblivious"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(name) <= own, f"{path.name} imports {name}"


def test_the_source_imports_only_what_it_declares():
    imported = set()
    for path in Path(jo.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    packages = {name.split(".")[0] for name in imported} - sys.stdlib_module_names
    assert packages == {"jax", "jax_oblivious", "numpy", "optax"}


def test_the_library_imports_without_extras_and_the_main_job_names_them():
    hide = "import sys; sys.modules.update(dict.fromkeys(['sklearn', 'matplotlib', 'tqdm']))"
    program = f"{hide}; from jax_oblivious.__main__ import main; main([])"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 1 and "pip install scikit-learn" in result.stderr
    assert "Traceback" not in result.stderr


def test_the_main_job_beats_the_usual_defences(tmp_path, capsys):
    output = tmp_path / "curves.png"
    main(
        [
            "--corruption",
            "mislabelled",
            "--steps",
            "30",
            "--batch-size",
            "48",
            "--output",
            str(output),
        ]
    )
    rows = [line.rsplit(maxsplit=2) for line in capsys.readouterr().out.splitlines()[3:10]]
    accuracy = {name: float(value) for name, value, _ in rows}
    assert accuracy.pop("jax-oblivious") > accuracy.pop("clairvoyant") - 0.05 > 0.7
    assert max(accuracy.values()) < 0.4 and len(accuracy) == 5
    assert output.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flag", ["--alpha=2", "--alpha=0.001", "--steps=0", "--output=no/such.png"]
)
def test_the_main_job_refuses_bad_flags(flag, capsys):
    with pytest.raises(SystemExit):
        main([flag])
    assert flag[2:].split("=")[0] in capsys.readouterr().err.splitlines()[-1]


def test_the_defences_are_the_usual_ones():
    x = np.random.default_rng(0).normal(1, size=(20, 5)).astype("f")
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    scores = np.sort(((x[:, None] - x) ** 2).sum(-1))[:, :9].sum(1)
    expected = {
        "mean": x.mean(0),
        "clipping": (x * np.minimum(1, np.sort(lengths, 0)[9] / lengths)).mean(0),
        "coordinate median": np.median(x, 0),
        "geometric median": geometric_median(x),
        "multi-Krum": x[np.argsort(scores)[:10]].mean(0),
    }
    broken = np.vstack([x, np.full((1, 5), np.nan, "f")])
    for name, defence in DEFENCES.items():
        np.testing.assert_allclose(
            jax.jit(defence, static_argnums=1)(broken, 0.5), expected[name], atol=1e-3
        )
