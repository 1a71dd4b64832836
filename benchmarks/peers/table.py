"""The comparisons as a Markdown table."""

from comparison import MEAN_TOLERANCE, STD_TOLERANCE, Comparison
from work import OURS, PEERS


def markdown(comparisons: list[Comparison]) -> str:
    table = as_markdown([_columns(comparison) for comparison in comparisons])
    legend = "Times are ns per cell and step, the best of several repeats, without compilation."
    if comparisons[0].peers:
        legend += (
            f"\nThe ratio is against the faster peer. Compile times are for {' / '.join(PEERS)}."
            f"\nMeans must agree to {MEAN_TOLERANCE:.0e} (absolute), std to {STD_TOLERANCE:.0e} (relative)."
        )
    return f"{table}\n\n{legend}"


def as_markdown(rows: list[dict[str, str]]) -> str:
    lines = [
        list(rows[0]),
        ["---", *["--:"] * (len(rows[0]) - 1)],
        *([row.get(key, "") for key in rows[0]] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _columns(comparison: Comparison) -> dict[str, str]:
    row, ours, peers = comparison.row, comparison.ours, comparison.peers
    if not peers:
        return {"work": row.name, "cells": str(len(ours.mean)), OURS: three_digits(ours.nanoseconds)}
    return {
        "work": row.name,
        "cells, ours / peers": f"{len(ours.mean)} / {len(row.peer_indices)}",
        **{name: three_digits(peer.nanoseconds) for name, peer in peers.items()},
        OURS: three_digits(ours.nanoseconds),
        "ratio": f"{comparison.ratio:,.1f}×",
        "target": f"{row.target:,}×" + (" (missed)" if comparison.ratio < row.target else ""),
        "compile, s": " / ".join(f"{peer.compile_seconds:.1f}" for peer in peers.values()),
        "mean differs": f"{comparison.mean_gap:.0e}",
        "std differs": f"{comparison.std_gap:.0e}",
    }


def three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"
