"""The manual's pages, and the examples on them."""

import re
import shlex

import toy

PAGES = {
    path: path.read_text("utf-8")
    for path in [toy.ROOT / "README.md", toy.ROOT / "CHANGELOG.md", *sorted(toy.ROOT.glob("docs/**/*.md"))]
}
# Without the generated reference, which lists every key and option whether explained or not, or the changelog.
PROSE_PAGES = {
    path: text for path, text in PAGES.items() if path.parent.name != "reference" and path.name != "CHANGELOG.md"
}
FENCED_BLOCK = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```")


def get_page_text(page):
    return PAGES[toy.ROOT / page if page == "README.md" else toy.ROOT / "docs" / page]


def find_code_blocks(page, language):
    return [code for block_language, code in FENCED_BLOCK.findall(get_page_text(page)) if block_language == language]


def find_pages_with_language(language):
    return [
        path.name
        for path, text in PAGES.items()
        if language in (block_language for block_language, _ in FENCED_BLOCK.findall(text))
    ]


def find_commands(page):
    """Return the arguments of each kelpcast command in the page's code blocks and inline code, in order.

    Inline code that only names a command, or has a placeholder such as DIR, is skipped.
    """
    argument_lists = []
    for _, block, span in re.findall(rf"{FENCED_BLOCK.pattern}|`(kelpcast [^`]*)`", get_page_text(page)):
        if "--scheduler" in block:  # it needs its whole script
            continue
        lines = re.findall(r"(?m)(?:^|&& )(kelpcast .*)", block)
        if re.match(r"kelpcast (-|\w+ )", span) and not re.search(r" [A-Z]{3,}\b", span):
            lines = [span]
        argument_lists += [tuple(shlex.split(line, comments=True)[1:]) for line in lines]
    return list(dict.fromkeys(argument_lists))
