"""A `Solution` in words, for a terminal or a notebook."""

import html
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxcon.arrays import PyTree, is_traced
from jaxcon.status import ADVICE, Status

if TYPE_CHECKING:
    from jaxcon.solution import Solution

_MOST_LEAVES = 12
_MOST_INDICES = 5


def _is_readable(solution: "Solution") -> bool:
    """False while tracing, and for a pytree of shapes or axes."""
    fields = (solution.status, solution.steps, solution.fun, solution.tol)
    arrays = all(isinstance(field, jax.Array | np.ndarray | np.generic) for field in fields)
    return arrays and not is_traced(solution) and bool(np.isin(solution.status, list(Status)).all())


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def message(solution: "Solution") -> str:
    if not _is_readable(solution):
        return "Solution with traced or abstract values; print it outside jit, vmap and grad."
    statuses = np.asarray(solution.status)
    if statuses.ndim:
        counts = [f"{np.sum(statuses == s):,} {s.name}" for s in Status if np.any(statuses == s)]
        return f"{_count(statuses.size, 'problem')}: {', '.join(counts) or 'none solved'}."
    status = Status(int(statuses))
    text = f"{status.name} after {_count(int(solution.steps), 'step')}. {ADVICE[status]}"
    if status in (Status.CONVERGED, Status.INVALID_INPUT):
        return text
    faults = [
        f"constraints[{index}] by {float(violation):.3g}"
        for index, violation in enumerate(solution.violations)
        if not violation <= solution.tol
    ]
    return text + (f" Violated: {', '.join(faults)}." if faults else "")


def _array(value: Any) -> str:
    text = np.array2string(
        np.asarray(value), threshold=12, edgeitems=3, formatter={"float_kind": "{:.6g}".format}
    )
    return " ".join(text.split())


def _spread(value: Any) -> str:
    values = np.asarray(value)
    finite = values[np.isfinite(values)]
    if not finite.size:
        return "no finite values"
    return f"median {np.median(finite):.6g}, from {finite.min():.6g} to {finite.max():.6g}"


def _leaf_rows(name: str, tree: PyTree, show: Any) -> list[tuple[str, str]]:
    leaves = jax.tree.leaves_with_path(tree)
    rows = [(name + jax.tree_util.keystr(path), show(leaf)) for path, leaf in leaves[:_MOST_LEAVES]]
    hidden = len(leaves) - len(rows)
    return [*rows, (name, f"and {hidden} more")] if hidden else rows


def _rows(solution: "Solution") -> list[tuple[str, str]]:
    if not _is_readable(solution) or not solution.status.size:
        return []
    residuals = solution.residuals._asdict().items()
    if not solution.status.ndim:
        return [
            ("fun", f"{float(solution.fun):.10g}"),
            *_leaf_rows("x", solution.x, _array),
            *_leaf_rows("multipliers", solution.multipliers, _array),
            *(
                (name, f"{float(value):.1e} (tol {float(solution.tol):.0e})")
                for name, value in residuals
            ),
        ]
    rows = [("steps", _spread(solution.steps)), ("fun", _spread(solution.fun))]
    rows += _leaf_rows("x", solution.x, lambda leaf: f"shape {leaf.shape}; {_spread(leaf)}")
    statuses = np.asarray(solution.status)
    solved = statuses == Status.CONVERGED
    if solved.any():
        rows += [
            (name, f"at most {np.asarray(v)[solved].max():.1e} where converged")
            for name, v in residuals
        ]
    for status in Status:
        places = np.argwhere(statuses == status)
        if status != Status.CONVERGED and len(places):
            shown = [
                str(p[0] if len(p) == 1 else tuple(p)) for p in places[:_MOST_INDICES].tolist()
            ]
            more = ", ..." if len(places) > _MOST_INDICES else ""
            rows.append((status.name, f"at {', '.join(shown)}{more}. {ADVICE[status]}"))
    return rows


def as_text(solution: "Solution") -> str:
    rows = _rows(solution)
    width = max((len(name) for name, _ in rows), default=0)
    return "\n".join([message(solution), *(f"  {name:<{width}}  {text}" for name, text in rows)])


def as_html(solution: "Solution") -> str:
    cell = '<td style="text-align:left">{}</td>'
    rows = "".join(
        f"<tr>{cell.format(f'<code>{html.escape(name)}</code>')}{cell.format(html.escape(text))}</tr>"
        for name, text in _rows(solution)
    )
    return f"<div><p><b>{html.escape(message(solution))}</b></p><table>{rows}</table></div>"
