import pytest


@pytest.mark.parametrize(
    ("options", "name", "kind", "start"),
    [
        ("--misorientation sigma3 --dpi 40", "a.PNG", "stereogram", b"\x89PNG"),
        ("--axis 1,1,0 --angle 38.9 --zone -1,1,0", "b.pdf", "section", b"%PDF"),
        ("--axis 110", "c.svg", "series", b"<?xml"),
        ("--kind residuals --dpi 40", "new/d.jpg", "residuals", b"\xff\xd8"),
    ],
)
def test_each_figure_is_written(options, name, kind, start, cli, small_folder, tmp_path):
    result = cli("plot", small_folder, *options.split(), "-o", tmp_path / name)
    assert (result.code, result.out) == (0, "")
    assert f"wrote the {kind}" in result.err
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "needs a misorientation"),
        ("--misorientation sigma13", "Σ13a"),
        ("--misorientation sigma3 --c-over-a 1.6", "not to m-3m"),
        ("--misorientation sigma3 --kind series", "--misorientation does not apply"),
        ("--misorientation sigma3 --axis 111", "--axis does not apply"),
        ("--misorientation sigma3 -o figure.txt", ".png, .pdf"),
        ("--angle 60", "goes with --axis"),
        ("--axis 111 --angle nan", "cannot read"),
        ("--kind pie", "choose one of stereogram"),
    ],
)
def test_bad_options_are_explained(options, cause, cli, small_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = cli("plot", small_folder, "-o", "figure.png", *options.split())
    assert result.code == 2
    assert cause in result.err
    assert not list(tmp_path.iterdir())


def test_a_folder_without_a_fit_is_explained(cli, tmp_path):
    result = cli("plot", tmp_path, "--misorientation", "sigma3", "-o", tmp_path / "figure.png")
    assert result.code == 2
    assert "posterior.nc does not exist" in result.err
