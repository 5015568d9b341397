"""A selection in words, and its candidates as a table of text."""

from typing import Any

import numpy as np
import xarray as xr

from sysidkit.interfaces.fit import Fit

STOPS = {
    "tolerance": "converged",
    "max_iterations": "stopped at the iteration limit",
    "numerical_failure": "stopped by a numerical failure",
    "interrupted": "interrupted",
    "not_iterative": "a direct estimate, not optimised",
}
_DIVERGED = -1e4  # A held-out fit below this is no figure worth reading.
_DROPPED = "dropped: "
_NO_SCORE = ("skipped", "dropped", "not run")


def selection_rows(fit: Fit) -> list[tuple[str, str]]:
    """For the summary: how many candidates there were, the winner's score, and the best linear model's."""
    if fit.candidates is None:
        return []
    rows = _rows(fit.candidates)
    statuses = [str(row["status"]) for row in rows]
    counts = {reason: sum(status.startswith(reason) for status in statuses) for reason in _NO_SCORE}
    scored = sum(not np.isnan(row["held_out_fit"]) for row in rows)
    counts["failed"] = len(rows) - scored - sum(counts.values())
    others = ", ".join(f"{count} {reason}" for reason, count in counts.items() if count)
    text = f"chosen from {scored} candidates" + (f" ({others})" if others else "")
    facts = [("Selection", text)]
    for row in rows:
        if row["selected"]:
            facts.append(("Held-out fit", _score(row)))
        elif row.get("best_linear"):
            where = "; it is fit.best_linear" if fit.best_linear else ""
            facts.append(("Best linear", f"order {row['order']}, held-out fit {_score(row)}{where}"))
    return sorted(facts, key=lambda fact: fact[0] == "Best linear")


def candidate_rows(table: xr.Dataset) -> list[list[str]]:
    """The header, and a row for each candidate that was not dropped. A column that none uses is left out."""
    rows = [_cells(row) for row in _rows(table) if not _is_dropped(row)]
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    return [titles, *([row[title] or "-" for title in titles] for row in rows)]


def dropped_candidates(table: xr.Dataset) -> list[str]:
    """A sentence for each reason to drop candidates. As rows, they would bury the others."""
    by_reason: dict[str, list[dict[Any, Any]]] = {}
    for row in filter(_is_dropped, _rows(table)):
        by_reason.setdefault(row["status"].removeprefix(_DROPPED), []).append(row)
    return [f"Dropped, as {reason}: {_listed(rows)}." for reason, rows in by_reason.items()]


def _is_dropped(row: dict[Any, Any]) -> bool:
    return str(row["status"]).startswith(_DROPPED)


def _listed(rows: list[dict[Any, Any]]) -> str:
    """The families that share a focus and orders are named together."""
    orders: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        orders.setdefault((family_label(row), row["focus"]), []).append(str(row["order"]))
    families: dict[str, list[str]] = {}
    for (family, focus), own in orders.items():
        families.setdefault(f"for {focus} at order {', '.join(own)}", []).append(family)
    return "; ".join(f"{', '.join(names)} {where}" for where, names in families.items())


def family_label(row: Any) -> str:
    """The family's name, with the options that set it apart."""
    return f"{row['model']} ({row['options']})" if row.get("options") else str(row["model"])


def _rows(table: xr.Dataset) -> list[dict[Any, Any]]:
    return table.to_dataframe().to_dict("records")


def _cells(row: dict[str, Any]) -> dict[str, str]:
    """A table from the first format lacks some of the columns."""
    status = STOPS.get(row["status"], row["status"])
    shrinkage = row.get("shrinkage", 0.0)
    return {
        "Order": str(row["order"]),
        "Model": family_label(row),
        "Focus": row["focus"],
        "Delays": row.get("delays", ""),
        "Shrinkage": "full" if shrinkage == np.inf else f"{shrinkage:g}" if shrinkage > 0 else "",
        "Held-out fit": _score(row).removesuffix("%"),
        "Disagreement": _number(min(row.get("disagreement", np.nan), 999.9)),
        "Log-likelihood": _number(row["log_likelihood"]),
        "Parameters": str(row["parameters"] or ""),
        "AIC": _number(row["aic"]),
        "BIC": _number(row["bic"]),
        "Status": "selected" if row["selected"] else "best linear" if row.get("best_linear") else status,
    }


def _score(row: dict[str, Any]) -> str:
    score = row["held_out_fit"]
    return "" if np.isnan(score) else "diverges" if score < _DIVERGED else f"{score:.1f}%"


def _number(value: float) -> str:
    return f"{value:.1f}" if np.isfinite(value) else ""
