# SPDX-License-Identifier: GPL-2.0
"""The manual says what the code prints, and whatever it names or links to exists.

messages.md is read by the headings of its tables. The column "Line" has whole lines of the kernel
log. The column "Fixed texts", and any column that is headed by a placeholder, have the texts that
fill a %s.

The code's strings are not followed from function to function. Instead every phrase in drivers/
counts as a text of the kernel log, unless it is passed to something in NOT_LOGGED. So a text is
found behind any wrapper or table, but nothing checks which placeholder the manual lists it under.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

from guest.cases import case

from ..lib.building import TOP, on_host

SOURCES = TOP / "drivers/nvme/keepalive"
MESSAGES = TOP / "Documentation/messages.md"

STRING = r'"(?:\\.|[^"\\\n])*"'
C_TOKEN = re.compile(rf"/\*.*?\*/|//[^\n]*|#\s*(?:include|pragma|error)[^\n]*|'(?:\\.|[^'\\])'|"
                     rf"(?P<kept>{STRING}(?:\s*{STRING})*|\w+|\S)", re.S)
CONVERSION = re.compile(r"%[-#0-9.*]*[hlz]*(p[A-Za-z]*|[a-zA-Z])")
PLACEHOLDER = re.compile(r"<(\w+)>")
PRINTS = re.compile(r"(pr|dev)_(emerg|alert|crit|err|warn|notice|info|cont|debug|dbg)\w*|"
                    r"(dev_)?printk\w*|(dev_)?WARN(_ONCE|_RATELIMIT)?")
NOT_LOGGED = re.compile(r"MODULE_\w+|sysfs_emit\w*|static_assert|BUILD_BUG_ON_MSG")
UEVENT = "NVME_KEEPALIVE"


class Group(NamedTuple):
    """What stands between two brackets of C."""
    bracket: str
    before: list    # the items of the enclosing group that precede the bracket
    items: list     # tokens and groups

    @property
    def name(self):
        """Of the function that is called, if this is a call."""
        return self.before[-1] if self.before and isinstance(self.before[-1], str) else ""

    def walk(self):
        yield self
        for item in self.items:
            if isinstance(item, Group) and not NOT_LOGGED.fullmatch(item.name):
                yield from item.walk()

    def strings(self):
        return ["".join(part[1:-1] for part in re.findall(STRING, item))
                .replace("\\n", "").replace('\\"', '"')
                for item in self.items if isinstance(item, str) and item[0] == '"']

    def all_strings(self):
        return [string for group in self.walk() for string in group.strings()]


def c_tokens(source):
    return [found["kept"] for found in C_TOKEN.finditer(source) if found["kept"]]


def parse_c(source):
    # Two branches of an #ifdef can each open the same function, so keep the first branch only
    # where the second leaves a bracket open.
    source = re.sub(r"^#else\n(.*?)^#endif", lambda found: "" if found[1].count("{") !=
                    found[1].count("}") else found[0], source, flags=re.S | re.M)
    stack = [Group("", [], [])]
    for token in c_tokens(source):
        if token in "({[":
            stack[-1].items.append(Group(token, stack[-1].items[-5:], []))
            stack.append(stack[-1].items[-1])
        elif token in ")}]":
            stack.pop()
        else:
            stack[-1].items.append(token)
    assert len(stack) == 1, "unbalanced brackets"
    return stack[0]


def shape(text):
    """The same for a format and for the manual's version of it. <*> is any text."""
    text = PLACEHOLDER.sub(lambda found: found[0] if found[1] in ("N", "HEX") else "<*>", text)
    kinds = {"d": "<N>", "u": "<N>", "x": "<HEX>"}
    text = CONVERSION.sub(lambda found: kinds.get(found[1], "<*>"), text)
    # One %s often holds only the space before the next.
    return re.sub(r" ?<\*>( ?<\*>)*", " <*>", text).strip()


class Printed(NamedTuple):
    lines: set
    texts: set      # what has to be listed
    strings: set    # what may be listed
    uevents: set


def functions_of(file):
    """Yields the group of each function's parameters, and that of its body."""
    for item in file.items:
        if isinstance(item, Group) and item.bracket == "{" and isinstance(item.before[-1], Group):
            yield item.before[-1], item


def printed_by(sources):
    """sources is the text of each C file and header."""
    files = [parse_c(source) for source in sources]
    wrappers = set(re.findall(r"__printf\(\d+, *\d+\)[^(;]*?(\w+)\(", "".join(sources)))
    functions = [function for file in files for function in functions_of(file)]
    found = Printed(set(), set(), set(), set())

    def is_uevent(group):
        return "".join(group.strings()).startswith(UEVENT)

    def prints(group):
        return not is_uevent(group) and (group.name in wrappers or PRINTS.fullmatch(group.name))

    for source, file in zip(sources, files):
        for group in file.walk():
            strings = group.strings()
            found.strings.update(strings)
            if is_uevent(group):
                found.uevents.add(strings[0])
            elif strings and prints(group):
                prefix = "keepalive: " if group.name in wrappers else ""
                if group.name.startswith("pr_") and "#define pr_fmt" in source:
                    prefix = "nvme_keepalive: "
                found.lines.add(shape(prefix + strings[0]))
                texts = group.all_strings()
                texts.remove(strings[0])
                found.texts.update(texts)
            elif group.name != "pr_fmt" and any(re.search(r"\w,? +[\w%]", s) for s in strings):
                # With the single words in the same row of a table, or in the same function
                found.texts.update(strings)

    # Single words also come from the functions that a printing function calls for a string.
    called = {group.name for _, body in functions if any(map(prints, body.walk()))
              for group in body.walk()}
    for parameters, body in functions:
        if parameters.name in called and parameters.before[-3:-1] == ["char", "*"]:
            found.texts.update(body.all_strings())
    return found._replace(texts={shape(text) for text in found.texts if re.search(r"\w", text)},
                          strings=set(map(shape, found.strings)))


def without_code_blocks(page):
    return re.sub(r"^ *```.*?^ *```", "", page, flags=re.S | re.M)


def code_spans(text):
    return re.findall(r"`([^`]+)`", text)


def rows_of(page):
    """Yields each row of each table, as the code spans under each heading."""
    for table in re.findall(r"(?:^\|.*\n)+", page, re.M):
        headings, _, *rows = [[cell.strip() for cell in row.strip("|").split("|")]
                              for row in table.splitlines()]
        for row in rows:
            yield dict(zip(headings, map(code_spans, row), strict=True))


def differences(what, in_code, in_manual):
    return ([f"the manual lacks the {what}: {each}" for each in sorted(in_code - in_manual)] +
            [f"the code lacks the {what}: {each}" for each in sorted(in_manual - in_code)])


def log_errors(sources, page):
    code = printed_by(sources)
    lines, texts, explained = [], [], {"<N>", "<HEX>"}
    for row in rows_of(page):
        lines += row.get("Line", [])
        explained.update(row.get("Placeholder", []))
        for heading, spans in row.items():
            if heading == "Fixed texts" or PLACEHOLDER.fullmatch(heading.strip("`")):
                texts += spans
                explained.add(heading.strip("`"))

    errors = differences("line", code.lines, set(map(shape, lines)))
    listed = set()
    for text in map(shape, texts):
        # The code can also put a text together from the pieces around a placeholder.
        pieces = {text} if text in code.strings else {
            piece.strip() for piece in text.split("<*>") if piece.strip()}
        listed |= pieces
        if not pieces <= code.strings:
            errors.append(f"the code lacks the text: {text}")
    # A controller's name is <CONTROLLER>.
    errors += [f"the manual lacks the text: {text}"
               for text in sorted(code.texts - listed - {"nvme<N>"})]
    used = {found[0] for found in PLACEHOLDER.finditer(" ".join(lines + texts))}
    return errors + [f"the manual does not explain {name}" for name in sorted(used - explained)]


def module_sources():
    return [file.read_text() for file in sorted(SOURCES.rglob("*.[ch]"))]


def none_of(errors):
    assert not errors, "\n" + "\n".join(errors)


@case(**on_host)
def manual_has_every_log_line(scratch):
    none_of(log_errors(module_sources(), MESSAGES.read_text()))


@case({
    "printk": ('void f(void) { nka_printk(c, KERN_ERR, "odd %u", n); }', "line: keepalive: odd"),
    "warn": ('void f(void) { nka_warn(c, "odd " "one"); }', "line: keepalive: odd one"),
    "pr": ('void f(void) { pr_notice_once("odd\\n"); }', "line: odd"),
    "dev": ('void f(void) { dev_info(d, "odd\\n"); }', "line: odd"),
    "WARN": ('void f(void) { WARN_ONCE(a > b, "odd\\n"); }', "line: odd"),
    "wrapper": ('__printf(1, 2) void say(char *f, ...); void f(void) { say("odd"); }',
                "line: keepalive: odd"),
    "argument": ('void f(void) { pr_err("keepalive: %s", a ? "odd" : b); }', "text: odd"),
    "passed_on": ('void f(void) { fail(record, "it is odd"); }', "text: it is odd"),
    "table": ('NKA_METHOD(A, "odd", B, false, "the controller answered them all")', "text: odd"),
    "returned": ('static const char *g(void) { return "odd"; } '
                 'void f(void) { pr_err("keepalive: %s", g()); }', "text: odd"),
}, **on_host)
def manual_check_sees_new_code(scratch, row):
    source, lacking = row
    errors = log_errors([*module_sources(), source], MESSAGES.read_text())
    assert any(error.startswith(f"the manual lacks the {lacking}") for error in errors), errors


@case({
    "line": ("Keep Alives succeed again` |", "Keep Alives work again` |", "code lacks the line"),
    "number": ("Keep Alive took <N>", "Keep Alive took <TEXT>", "code lacks the line"),
    "prefix": ("`nvme_keepalive: unloaded", "`unloaded", "code lacks the line"),
    "text": ("`the namespace has gone`", "`the namespace has left`", "code lacks the text"),
    "word": ("| `io_timeout` |", "| |", "manual lacks the text: io_timeout"),
    "placeholder": ("grown: <GROWTH>", "grown: <WHY>", "does not explain <WHY>"),
}, **on_host)
def manual_check_sees_a_wrong_page(scratch, row):
    old, new, expected = row
    page = MESSAGES.read_text()
    assert old in page
    errors = log_errors(module_sources(), page.replace(old, new))
    assert any(expected in error for error in errors), errors


@case(**on_host)
def manual_has_every_uevent(scratch):
    page = MESSAGES.read_text()
    listed = {" ".join(row[f"`{UEVENT}`"] + row["Other variables"])
              for row in rows_of(page) if "Other variables" in row}
    formats = printed_by(module_sources()).uevents
    sent = {re.sub(r"=%\w+", "", text).removeprefix(f"{UEVENT}=")
            for text in formats if text.startswith(f"{UEVENT}=")}
    variable = re.compile(rf"{UEVENT}_\w+")
    none_of(differences("uevent", sent, listed) +
            differences("variable", set(variable.findall(" ".join(formats))),
                        set(variable.findall(page))))


@case(**on_host)
def manual_has_every_trace_event(scratch):
    header = parse_c((TOP / "include/trace/events/nvme_keepalive.h").read_text())
    fields, events = {}, set()
    for macro in header.walk():
        if macro.name in ("TRACE_EVENT", "DECLARE_EVENT_CLASS"):
            fields[macro.items[0]] = re.findall(r"(\w+)=", macro.all_strings()[0])
        if macro.name in ("TRACE_EVENT", "DEFINE_EVENT"):
            name = macro.items[2 if macro.name == "DEFINE_EVENT" else 0]
            events.add(" ".join([name, *fields[macro.items[0]]]))
    listed = {" ".join([name, *row["Fields"]])
              for row in rows_of(MESSAGES.read_text()) for name in row.get("Event", [])}
    assert events
    none_of(differences("trace event", events, listed))


def pages():
    return [TOP / "README.md", *sorted(TOP.glob("Documentation/*.md"))]


def anchors_of(page):
    """As GitHub makes them from the headings."""
    anchors = []
    for heading in re.findall(r"^#+ (.*)", without_code_blocks(page.read_text()), re.M):
        first = re.sub(r"[^\w -]|(?<=\])\(.*?\)", "", heading.lower()).replace(" ", "-")
        names = [first, *(f"{first}-{number + 1}" for number in range(len(anchors)))]
        anchors.append(next(name for name in names if name not in anchors))
    return anchors


@case(**on_host)
def manual_links_resolve(scratch):
    errors = []
    for page in pages():
        for link in re.findall(r"\]\(([^)\s]+)\)", without_code_blocks(page.read_text())):
            if re.match(r"\w+:", link):
                continue
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            if not target.exists() or anchor and anchor not in anchors_of(target):
                errors.append(f"{page.name} links to {link}")
    none_of(errors)


def files_of_the_tree():
    for folder, folders, names in os.walk(TOP):
        if Path(folder) == TOP:
            folders[:] = set(folders) - {"build", ".git", "generated"}
        yield from (Path(folder, name) for name in names)


@case(**on_host)
def manual_names_only_what_exists(scratch):
    """Code blocks are exempt, since an example may add a name."""
    identifier = re.compile(r"\b(?:nka|NKA)_\w*[^\W_]\b")
    files = list(files_of_the_tree())
    paths = [str(file) for file in files]
    paths += re.findall(r"/generated/\S+\.h", (TOP / "Kbuild").read_text())
    identifiers = set()
    for file in files:
        if file.suffix in (".c", ".h"):
            identifiers.update(c_tokens(file.read_text()))
        elif file.suffix in (".py", ".sh") or file.name in ("Kbuild", "Makefile"):
            # Only variables and macros: a test can quote a function that no longer exists.
            identifiers.update(filter(str.isupper, identifier.findall(file.read_text())))

    errors = []
    for page in pages():
        text = without_code_blocks(page.read_text())
        missing = set(identifier.findall(text)) - identifiers
        for name in re.findall(r"(?<![^\s`\[])\w[\w./-]*\.(?:c|h|py|sh|txt)(?![\w.-]*\w)", text):
            if not any(path.endswith(f"/{name}") for path in paths):
                missing.add(name)
        errors += [f"{page.name} names {name}" for name in sorted(missing)]
    none_of(errors)


@case(**on_host)
def manual_maps_every_source_file(scratch):
    page = (TOP / "Documentation/hacking.md").read_text()
    listed = {name for row in rows_of(page) for name in row.get("File", [])}
    files = {str(file.relative_to(SOURCES)) for file in SOURCES.rglob("*.c")}
    none_of([f"hacking.md has no row for {name}" for name in sorted(files - listed)])
