"""Plots and the report show the solved figures, and names stay text."""

import os
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pypsa_gets as gets

HOSTILE = '=1+1<script>document.title="ran"</script>$\\x$'


@pytest.fixture(scope="module")
def solved():
    n = gets.demo_network()
    n.set_snapshots(n.snapshots[18:20])
    n.name = HOSTILE
    n.rename_component_names("Bus", **{bus: HOSTILE + bus for bus in n.buses.index})
    gets.add_dlr(n, gets.demo_weather())
    gets.add_busbar_splitting(n)
    gets.set_switching_limits(n, max_actions=1)
    result = gets.optimize(n, topology_method="search", workers=1)
    assert len(result.actions) == 2
    return n, result


@pytest.fixture(scope="module")
def report(solved, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    gets.write_report(path, solved[1], solved[0])
    return path


def drawn(plot, *arguments):
    ax = Figure().subplots()
    assert plot(*arguments, ax=ax) is ax
    ax.figure.draw_without_rendering()
    return ax


def tags(html):
    found = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(html)
    return found


def test_map_has_every_branch_and_both_busbars(solved):
    n, _ = solved
    ax = drawn(gets.plot.grid, n)
    segments = sum(len(c.get_segments()) for c in ax.collections if hasattr(c, "get_segments"))
    assert segments == len(n.lines) + len(n.transformers)
    (split,) = (line for line in ax.lines if line.get_label() == "split substation")
    assert len(split.get_xdata()) == 2


def test_only_the_untouched_grid_is_overloaded(solved):
    axes = gets.plot.before_after(solved[0], axes=Figure().subplots(1, 2))
    assert ["overloaded" in [c.get_label() for c in ax.collections] for ax in axes] == [True, False]


def test_substation_lists_its_branches(solved):
    n, result = solved
    bus = result.actions.name[0]
    texts = [text.get_text() for text in drawn(gets.plot.substation, n, bus).texts]
    lines = n.lines.index[(n.lines.bus0 == bus) | (n.lines.bus1 == bus)]
    assert {text.split()[1] for text in texts if text.startswith("Line ")} == set(lines)
    assert "coupler open" in texts


def test_ratings_are_those_of_the_network(solved):
    n, _ = solved
    line = n.lines.index[0]
    ax = drawn(gets.plot.ratings, n, line)
    (dynamic,) = (p for p in ax.patches if p.get_label() == "dynamic")
    np.testing.assert_allclose(
        dynamic.get_data().values, n.lines_t.s_max_pu[line] * n.lines.s_nom[line]
    )


def test_schedule_and_convergence_follow_the_result(solved):
    _, result = solved
    assert len(drawn(gets.plot.schedule, result).get_yticks()) == result.actions.name.nunique()
    costs = drawn(gets.plot.convergence, result).lines[0].get_ydata()
    assert np.asarray(costs)[-1] == pytest.approx(result.objective)


def test_unsolved_network_cannot_be_drawn():
    with pytest.raises(gets.InputError, match="holds no answer"):
        gets.plot.grid(gets.demo_network())


def test_report_stands_alone_and_names_stay_text(solved, report):
    html = report.read_text(encoding="utf-8")
    for page in (html, solved[1]._repr_html_()):
        assert "script" not in [tag for tag, _ in tags(page)]
        assert HOSTILE in unescape(page)
    links = [own[key] for _, own in tags(html) for key in ("src", "href") if key in own]
    assert len(links) >= 4
    assert all(link.startswith("data:") for link in links)
    assert html.index(f"{solved[1].saving:,.0f}") < html.index("<img")


def test_exported_names_are_no_formulas(solved, tmp_path):
    solved[1].to_csv(tmp_path / "actions.csv")
    names = pd.read_csv(tmp_path / "actions.csv").name
    assert names.tolist() == ("'" + solved[1].actions.name).tolist()


def test_report_opens_in_a_browser(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if not browser and not os.environ.get("PYPSA_GETS_REQUIRE_BROWSER"):
        pytest.skip("Chromium is not installed")
    # The page allows no script, so one around it says what the browser made of it.
    frame = report.with_name("frame.html")
    frame.write_text(
        f'<iframe src="{report.name}" width="1100" onload="const page = this.contentDocument;'
        "document.body.innerText = [page.images.length > 3,"
        "[...page.images].every(image => image.naturalWidth > 0),"
        "page.documentElement.scrollWidth <= 1100,"
        "page.title.includes('script')].join()\"></iframe>"
    )
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path}", "--dump-dom"]
    done = subprocess.run(
        [browser, *flags, frame.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "<body>true,true,true,true" in done.stdout
