import re
import runpy

from tests.support import CHECKOUT

DOCS = CHECKOUT / "docs"


def test_the_command_reference_is_up_to_date():
    generated = runpy.run_path(str(DOCS / "generate_commands.py"))["page"]()
    assert (DOCS / "commands.md").read_text("utf-8") == generated, "run `make docs`"


def test_links_lead_to_files():
    for page in [*DOCS.rglob("*.md"), *CHECKOUT.glob("*.md"), *CHECKOUT.glob("benchmarks/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
