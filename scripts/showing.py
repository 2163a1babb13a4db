"""Results as text."""

from typing import Any

from foreroad.console import table

EXTRAS = ("progress", "infraction_penalty", "comfort")


def listing(result: dict[str, Any]) -> str:
    """Keys beside their values, with any warnings below."""

    def text(value: Any) -> Any:
        if isinstance(value, dict):
            return ", ".join(f"{key} {text(item)}" for key, item in value.items()) or "none"
        if isinstance(value, list):
            return ", ".join(str(text(item)) for item in value) or "none"
        return "none" if value is None else f"{value:.4g}" if isinstance(value, float) else value

    rows = [[key, text(value)] for key, value in result.items() if key != "warnings"]
    return "\n".join([table(rows), *(f"warning: {warning}" for warning in result.get("warnings", []))])


def rates_table(rows: dict[str, dict[str, Any]], heading: str = "policy") -> str:
    """Closed-loop summaries side by side."""

    def rate(row: dict[str, Any], name: str) -> str:
        interval = row.get(f"{name}_interval")
        return f"{row[f'{name}_rate']:6.1%}" + (
            f" [{100 * interval[0]:.1f}, {100 * interval[1]:.1f}]" if interval else ""
        )

    names, first = ("success", "static", "crash"), next(iter(rows.values()), {})
    extras = [name for name in EXTRAS if "score" in first and all(name in row for row in rows.values())]
    timed = "decision_ms" in first
    scored = ["score [95%]"] * bool(extras)
    lines = [
        [heading, "episodes", *scored, *(name + " [95%]" * timed for name in names), *extras, *["decision"] * timed]
    ]
    for label, row in rows.items():
        score = ["{:.2f} [{:.2f}, {:.2f}]".format(row["score"], *row["score_interval"])] if extras else []
        timing = [f"{row['decision_ms']:.2f} ms"] if timed else []
        lines.append(
            [
                label,
                row["episodes"],
                *score,
                *(rate(row, name) for name in names),
                *(f"{row[name]:.2f}" for name in extras),
                *timing,
            ]
        )
    return table(lines)
