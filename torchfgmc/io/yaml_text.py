"""YAML as people type it, without the silent readings of YAML 1.1."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml

_MOST_BYTES, _MOST_DEPTH, _MOST_REPEATED = 2 * 10**7, 50, 10**5
_HARD_SPACE = re.compile(r"^[ -]*[\xa0\u202f]|^[^#\"'\n]*[:,][\xa0\u202f]", re.MULTILINE)


class _Loader(yaml.SafeLoader):
    """It counts how deep the text goes, and how many values its aliases stand for."""

    def __init__(self, stream: str) -> None:
        super().__init__(stream)
        self._depth = self._count = self._repeated = 0
        self._sizes: dict[str, int] = {}

    def fetch_flow_collection_start(self, kind: Any) -> None:
        if self.flow_level > _MOST_DEPTH:  # the scanner reads far ahead, at a cost that grows with the square
            raise yaml.MarkedYAMLError(
                problem=f"it nests deeper than the limit of {_MOST_DEPTH}", problem_mark=self.get_mark()
            )
        super().fetch_flow_collection_start(kind)

    def compose_node(self, parent: Any, index: Any) -> Any:
        event = self.peek_event()
        before = self._count
        problem = None
        if isinstance(event, yaml.AliasEvent) and event.anchor in self.anchors:
            size = self._sizes.get(str(event.anchor), 0)
            self._count = self._count + size
            self._repeated = self._repeated + size
            if not size:
                problem = f"the alias *{event.anchor} is inside the value that it stands for"
            elif self._repeated > _MOST_REPEATED:
                problem = f"its aliases stand for more than the limit of {_MOST_REPEATED:,} values"
        if self._depth > _MOST_DEPTH:
            problem = f"it nests deeper than the limit of {_MOST_DEPTH}"
        if problem:
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)
        self._count, self._depth = self._count + 1, self._depth + 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        if event.anchor and not isinstance(event, yaml.AliasEvent):
            self._sizes[event.anchor] = self._count - before
        return node

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        if not isinstance(node, yaml.MappingNode):
            return super().construct_mapping(node, deep)
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(key.value if isinstance(key.value, str) else None)
        return super().construct_mapping(node, deep)


def _number(loader: _Loader, node: Any) -> int | float | str:
    """Decimal only: 010 is ten, and 12:30 is text."""
    text = node.value.replace("_", "").lower().replace(".inf", "inf").replace(".nan", "nan")
    for kind in (int, float) if len(text) < 40 else (float,):  # Python's whole numbers have no limit, but torch's do
        try:
            return kind(text)
        except ValueError:
            continue
    return node.value


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", _number)
_Loader.add_constructor("tag:yaml.org,2002:float", _number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def parse_yaml(text: str, source: str) -> Any:
    if found := _HARD_SPACE.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise ValueError(f"{source}, line {line} has a non-breaking space, as pasted text may. Type a plain one.")
    try:
        content = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{source}, line {mark.line + 1}" if mark else source
        raise ValueError(f"{where} is not valid YAML: {getattr(error, 'problem', None) or error}.") from None
    if _depth_of(content, _MOST_DEPTH + 2) > _MOST_DEPTH + 1:
        raise ValueError(f"{source} nests deeper than the limit of {_MOST_DEPTH}, through its aliases. Flatten it.")
    return content


def _depth_of(value: Any, most: int) -> int:
    if not most or not isinstance(value, list | dict):
        return 0
    return 1 + max(
        (_depth_of(item, most - 1) for item in (value.values() if isinstance(value, dict) else value)), default=0
    )


def read_yaml(path: str | Path) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {_MOST_BYTES / 1e6:.0f} MB for YAML. Is it the right file?"
        )
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line} is not UTF-8 text. Save the file as UTF-8.") from None
    content = parse_yaml(text, str(path))
    if not isinstance(content, dict):
        raise ValueError(f"{path} must hold keys and values, such as 'model:', but holds {content!r:.60}.")
    return content
