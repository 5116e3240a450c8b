from html.parser import HTMLParser

from ydops.lab import promises
from ydops.lab.chaos import report
from ydops.lab.chaos.monitor import Change
from ydops.lab.chaos.results import SAMPLES, Fault, Plot, Sample, Timeline
from ydops.lab.chaos.runner import summarise
from ydops.lab.chaos.scenario import Scenario

MARKUP = '"><script>alert(1)</script>'


def page(tmp_path, timeline, text="plain"):
    verdict = promises.check([], [], unhealed=text)
    result = summarise(Scenario(text, text, None), 1, verdict, timeline, [text])
    result.notes, result.evidence = [text], text
    report.write(tmp_path / "report.html", [(result, timeline)])
    return (tmp_path / "report.html").read_text()


def test_text_is_escaped_and_nothing_is_fetched(tmp_path):
    fault, plot = Fault(MARKUP, 1, 2), Plot(0, 3, [Sample(1, 2, 400)])
    changes = [Change(0, MARKUP, MARKUP, 1, MARKUP)]
    html, tags = page(tmp_path, Timeline(plot, [fault], changes, [(fault, plot)]), MARKUP), []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(html)
    assert "&lt;script&gt;" in html
    assert not {tag for tag, _ in tags} & {"script", "link", "img", "iframe"}
    assert all(attributes.get("href", "#").startswith("#") for _, attributes in tags)


def test_a_long_run_makes_a_small_page(tmp_path):
    plot = Plot(0, 10_000, [Sample(n * 25, 2, 400) for n in range(SAMPLES)])
    faults = [Fault("SIGKILL of primary a", n, n + 0.5, n) for n in range(10_000)]
    changes = [Change(n / 4, "ab"[n % 2], "standby", n, "why " * 50) for n in range(40_000)]
    assert len(page(tmp_path, Timeline(plot, faults, changes))) < 1_000_000
