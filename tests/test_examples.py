import codecs

import jax
import numpy as np
import pytest
import scipy.special

import allen_cahn
import autocallable
import barrier_option
import calibrate_bates
import calibrate_cir
import cir
import fit_growth
import funnel
import heston_option
import labelled_csv
import latent_lorenz
import latent_sde
import logistic_regression
import neural_sde
import path_integral_sampler
import reactions

from .helpers import KEY


@pytest.fixture(autouse=True)
def _as_a_user_runs_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def numbers_after(name, output):
    [line] = [line for line in output.splitlines() if line.startswith(name)]
    return [float(word) for word in line.removeprefix(name).split()]


@pytest.mark.slow
def test_the_main_example(tmp_path, capsys):
    cir.main(num_paths=200)
    lines = [line for line in capsys.readouterr().out.splitlines() if " error " in line]
    errors = [float(line.split(" error ")[1].split()[0]) for line in lines[-3:]]
    assert lines[-1].startswith("SlowRK") and errors[1] < errors[0] < errors[2]
    assert (tmp_path / "output/cir_convergence.png").stat().st_size > 10_000


@pytest.mark.exhaustive
def test_the_neural_sde_learns(float32):
    before, after = neural_sde.main(iterations=150, batch_size=128)
    assert after < before / 100


@pytest.mark.slow
def test_calibration_recovers_the_parameters(float32):
    fitted = calibrate_cir.main(iterations=300, batch_size=1024)
    np.testing.assert_allclose(fitted, calibrate_cir.TRUTH, rtol=0.1)


@pytest.mark.exhaustive
def test_the_heston_price_and_greeks_match_the_closed_form(capsys):
    heston_option.main(price_error=0.02, delta_error=3e-3)
    output = capsys.readouterr().out
    assert numbers_after("100 ", output)[1] == 9.1933
    for strike in heston_option.STRIKES:
        price, exact_price, delta, exact_delta = numbers_after(f"{strike:.0f} ", output)
        assert abs(price - exact_price) < 3 * 0.02 and abs(delta - exact_delta) < 3 * 3e-3


@pytest.mark.slow
def test_small_outbreaks_die_out_as_fellers_diffusion_does(float32):
    # Early on the infected grow at the rate 1.5, with a variance of 3.5 a head.
    assert abs(reactions.main() - np.exp(-2 * 2 * 1.5 / 3.5)) < 0.04


@pytest.mark.exhaustive
def test_adaptive_steps_win_in_the_funnels_neck(capsys):
    funnel.main(num_paths=60)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:-1]]
    adaptive, fixed = rows[-2:]
    assert abs(int(adaptive[0]) - int(fixed[0])) <= 1
    assert float(adaptive[4]) < float(fixed[4]) / 10


@pytest.mark.slow
def test_the_posterior_of_a_csv_matches_quadrature(tmp_path, capsys):
    rng = np.random.default_rng(0)
    x = rng.normal(size=40)
    labels = rng.uniform(size=40) < scipy.special.expit(0.5 + x)
    np.savetxt(
        "data.csv", np.c_[3 * x + 7, labels], delimiter=",", header="x,y", comments=""
    )
    logistic_regression.main(["data.csv", "--duration", "100"])

    grid = np.stack(np.meshgrid(*[np.linspace(-4, 6, 300)] * 2), -1).reshape(-1, 2)
    logits = grid @ np.stack([np.ones(40), (x - x.mean()) / x.std(ddof=1)])
    log_density = scipy.special.log_expit(logits * (2 * labels - 1)).sum(1)
    density = scipy.special.softmax(log_density - 0.05 * (grid**2).sum(1))
    output = capsys.readouterr().out
    for name, values in zip(("intercept", "x "), grid.T, strict=True):
        mean, deviation, error = numbers_after(name, output)
        assert abs(mean - density @ values) < 5 * error
        assert (
            abs(deviation / np.sqrt(np.cov(values, aweights=density, ddof=0)) - 1) < 0.05
        )


@pytest.mark.slow
def test_the_default_data_is_classified_well():
    _, rows = logistic_regression.design(logistic_regression.default_table())
    draws = logistic_regression.sample(rows, KEY, chains=2, duration=20)
    assert np.mean(rows @ draws.mean(axis=(0, 1)) > 0) > 0.97


@pytest.mark.exhaustive
def test_the_calibrated_smile_is_the_markets(float32):
    assert calibrate_bates.main() < 0.005


@pytest.mark.slow
def test_the_barrier_option_matches_the_closed_form(capsys):
    barrier_option.main(num_paths=40_000)
    output = capsys.readouterr().out
    assert numbers_after("price", output)[0] == 5.4768
    for name in ("price", *barrier_option.GREEKS.values()):
        exact, sampled, error = numbers_after(name, output)
        assert abs(sampled - exact) < 4.5 * error


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_autocallables_greeks_match_finite_differences(capsys):
    autocallable.main(num_paths=50_000)
    output = capsys.readouterr().out
    for name in (f"{greek} {i}" for greek in ("delta", "vega") for i in (1, 2, 3)):
        autodiff, error, bumped, its_error = numbers_after(name, output)
        assert abs(autodiff - bumped) < 4.5 * np.hypot(error, its_error)


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_fitted_paths_pass_through_the_data(float32, tmp_path):
    draws = fit_growth.main(num_samples=200)
    miles = np.exp(draws["path"].mean(axis=0))
    np.testing.assert_allclose(miles[[0, -1]], [412, 30514], rtol=3 * fit_growth.ERROR)
    assert (tmp_path / "output/fit_growth.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_allen_cahn_field_separates_and_coarsens(float32):
    fields = allen_cahn.main(size=64)
    walls = [np.mean(np.diff(np.sign(u)) != 0) for u in fields]
    assert walls == sorted(walls, reverse=True) and np.median(abs(fields[-1])) > 0.9


@pytest.mark.exhaustive
def test_the_latent_sde_is_about_as_likely_as_a_linear_one_after_brief_training(float32):
    ours, linear = latent_sde.main(iterations=300).values()
    assert np.mean(ours) > np.mean(linear) - 0.1  # Untrained, it trails by 0.5.


@pytest.mark.usefixtures("optimised")
@pytest.mark.slow
def test_the_sampler_comes_near_its_target(float32):
    # No control does better than 0, and without one the loss is above 4.
    assert -0.02 < path_integral_sampler.main(iterations=300) < 0.6


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-le"])
def test_another_encoding_is_named_as_the_cause(tmp_path, encoding):
    (tmp_path / "table.csv").write_bytes(PLAIN.encode(encoding))
    with pytest.raises(labelled_csv.BadTable, match="not plain text in UTF-8"):
        labelled_csv.read(tmp_path / "table.csv")


def test_a_column_of_text_can_be_left_out(tmp_path):
    (tmp_path / "table.csv").write_text('y,town,a\n1,"Bath, UK",2.5\n0,Ely,3\n')
    table = labelled_csv.read(tmp_path / "table.csv", ignore=["town"])
    assert (table.names, table.features.tolist()) == (["a"], [[2.5], [3]])


PLAIN = "y,size,âge\n1,1.5,30\n0,-2.25,41\n1,1e3,7\n"


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode(),
        codecs.BOM_UTF8 + PLAIN.encode(),
        PLAIN.replace(",", "\t").encode(),
        PLAIN.replace(",", ";").replace(".", ",").encode(),
        PLAIN.replace("\n", "\r\n\r\n,,\r\n").encode(),
        PLAIN.replace("\n0,", "\n-1,").replace("\n1,", "\n+1,").encode(),
        PLAIN.replace(",", " , ").encode(),
        f"My data\n\n{PLAIN}".encode(),
        f"Loans, 2024\nSource: the bank,,\n{PLAIN}".encode(),
        ("sep=;\r\n" + PLAIN.replace(",", ";").replace(".", ",")).encode(),
        ("sep=:\nMy data\n" + PLAIN.replace(",", ":")).encode(),
        PLAIN.partition("\n")[2].encode(),
        b'a,b,Label\n"1,5",30,1\n"-2,25",41,0\n1000,7,1\n',
    ],
)
def test_files_as_people_save_them(tmp_path, data):
    (tmp_path / "table.csv").write_bytes(data)
    table = labelled_csv.read(tmp_path / "table.csv")
    assert table.features.tolist() == [[1.5, 30], [-2.25, 41], [1000, 7]]
    assert table.labels.tolist() == [1, -1, 1]


@pytest.mark.parametrize(
    "text, message",
    [
        (None, "cannot open it"),
        ("", "fewer than two rows"),
        ("PK\0\0", "not plain text"),
        ("y,a\n1,2,5\n0,3\n1,4\n", "line 2 has 3 cells, but the table has 2"),
        ("y,town,a\n1,Bath,2\n0,Ely,3\n", "'town' holds text.*--ignore town"),
        ("y,a,b\n1,,2\n0,,3\n", "'a' is empty.*--ignore a"),
        ("y,a\n1,2\n0,\n", "line 3 has '' in 'a'"),
        ("y,a\n1,2\n0,NA\n", "line 3 has 'NA' in 'a'"),
        ("1,NA\n0,3\n1,4\n", "line 1 holds both names and numbers"),
        ("y,a\n1,2\n2,3\n", "must be 0 and 1, or -1 and 1; found 1, 2"),
        ("y;a\n1;1.234\n0;999\n", "'1.234' on line 2.*--decimal"),
        ("y;a\n1;1.5\n0;2,5\n", "line 2 has '1.5'"),
        ("y a\n1 2\n0 3\n", "one column"),
        (",y,a\n0,1,2\n1,0,3\n", "no name"),
    ],
)
def test_a_bad_file_names_its_cause(tmp_path, text, message):
    if text is not None:
        (tmp_path / "table.csv").write_text(text)
    with pytest.raises(SystemExit, match=f"Cannot read table.csv: .*{message}"):
        logistic_regression.main(["table.csv"])


@pytest.mark.exhaustive
def test_the_latent_lorenz_model_learns(float32, tmp_path):
    before, after = latent_lorenz.main(iterations=200)
    assert after < before / 5
    assert (tmp_path / "output/latent_lorenz.png").stat().st_size > 10_000
