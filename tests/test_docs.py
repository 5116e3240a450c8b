"""The manual's links, and the paths by which the manual and the source name each other."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("README*.md"), *ROOT.glob("docs/**/*.md")])
SOURCE_FOLDERS = [
    ".ci",
    "books",
    "cluster",
    "examples",
    "ops",
    "proto",
    "storage",
    "tests",
    "ydapi",
    "ydarb",
    "ydguard",
    "ydserver",
]
SOURCE_SUFFIXES = {".py", ".proto", ".pml", ".yml", ".json", ".toml", ".html", ".service", ""}


def without_code_blocks(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchor that GitHub gives to each heading."""
    headings = re.findall(r"(?m)^#+ (.*)", without_code_blocks(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(path, anchor):
    return path.exists() and (not anchor or anchor in anchors(path))


def links(page):
    """Each relative link of a page, as (file, anchor)."""
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", without_code_blocks(page)):
        yield (page.parent / target).resolve() if target else page, anchor


def source_files():
    nested = (file for folder in SOURCE_FOLDERS for file in (ROOT / folder).rglob("*"))
    files = [*ROOT.iterdir(), *nested]
    return [file for file in files if file.suffix in SOURCE_SUFFIXES and file.is_file()]


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [(page.name, *link) for page in PAGES for link in links(page) if not resolves(*link)]
    assert broken == []


def test_every_page_that_the_source_names_exists():
    broken = [
        (file, path, anchor)
        for file in source_files()
        for path, anchor in re.findall(
            r"\b(docs/[\w/-]+\.md)#?([\w-]*)", file.read_text(encoding="utf-8", errors="replace")
        )
        if not resolves(ROOT / path, anchor)
    ]
    assert broken == []


def test_every_source_path_that_the_manual_names_exists():
    source_path = re.compile(rf"(?<![\w/.-])(?:{'|'.join(SOURCE_FOLDERS)})/[\w/.-]*[\w/]")
    missing = [
        (page.name, path)
        for page in PAGES
        for path in source_path.findall(page.read_text(encoding="utf-8"))
        if not (ROOT / path).exists()
    ]
    assert missing == []
