import base64
from html.parser import HTMLParser

import pytest

import yaglom as yg
from yaglom.cli import main

SIS = yg.example("sis", N=20)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data + " "

    @property
    def images(self):
        return [attrs for tag, attrs in self.tags if tag == "img"]


def test_the_command_writes_one_page_that_loads_nothing(tmp_path):
    assert main(["compare", "sis", "--report", str(tmp_path / "report.html")]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    page = Page(tmp_path / "report.html")
    for words in ("should not be trusted", "1.28097e+08", "beta*I*(N - I)/N", "too rare to simulate"):
        assert words in page.text
    assert not [tag for tag, attrs in page.tags if tag != "img" and {"src", "href"} & attrs.keys()]
    assert len(page.images) == 4
    for image in page.images:
        assert image["alt"]
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def test_users_names_stay_text(tmp_path):
    name = '</title></pre><script>alert("x")</script> & $\\frac{$'
    model = yg.JumpProcess(["_β -> 2 _β; _β*(_β < 9)", "_β -> ; _β"], initial={"_β": 3}, name=name)
    yg.write_report(yg.compare(model, methods=["master", "fd"], until="_β<1"), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "script" not in [tag for tag, _ in page.tags]
    assert page.text.count(name) >= 2
    assert "_β<1" in page.text


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (lambda: yg.compare(SIS, methods=["master", "wkb"], sizes=[1000, 2000, 5000]), "1.839771e+418"),
        (lambda: yg.compare(SIS, "survival", times=[1, 10], methods=["master", "fd"]), "can be trusted"),
        (lambda: yg.convergence(SIS, "extinction_time", method="fd"), "falls with order"),
        (lambda: yg.sweep(SIS, "extinction_time", over={"N": [10, 20]}), "68.00788"),
        (lambda: yg.quasi_stationary(SIS), "65.68542"),
    ],
    ids=["sizes", "survival", "convergence", "sweep", "answer"],
)
def test_any_result_has_a_report(study, words, tmp_path):
    yg.write_report(study(), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert words in page.text
    assert page.images
