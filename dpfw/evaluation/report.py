"""An evaluation as a table for people."""

from typing import Any

Row = tuple[str, str, str]  # name, value, remark


def format_report(report: dict[str, Any]) -> str:
    """Lay out what `evaluate` returned."""
    tracks = [] if report["tracks"] is None else [("tracks", str(report["tracks"]), "")]
    certified = report["lower_bound"] is not None
    sections = {
        "Energy": [
            ("energy", _shown(report["energy"], ".10g"), ""),
            ("  fidelity", _shown(report["fidelity"], ".10g"), ""),
            ("  penalty", _shown(report["penalty"], ".10g"), ""),
            (
                "lower bound",
                _shown(report["lower_bound"], ".10g"),
                "no measure has less energy" if certified else report["no_bound_reason"],
            ),
            ("relative gap", _shown(report["relative_gap"], ".2e"), ""),
            ("relative residual", _shown(report["relative_residual"]), ""),
        ],
        "Run": [
            ("curves", str(report["curves"]), ""),
            *tracks,
            ("iterations", str(report["iterations"]), f"in {report['seconds']:.2f} s"),
            ("stopped", report["stop_reason"], ""),
        ],
    }
    if report["truth"] is not None:
        sections |= _truth_sections(report["truth"])
    return "\n\n".join(
        "\n".join([title, *(f"  {name:<19}{value:<15} {remark}".rstrip() for name, value, remark in rows)])
        for title, rows in sections.items()
    )


def _truth_sections(errors: dict[str, Any]) -> dict[str, list[Row]]:
    per_frame = errors["flat_distance_per_frame"]
    flat = "the truth has no masses"
    if per_frame is not None:
        worst = errors["first_frame"] + per_frame.index(max(per_frame))
        flat = f"mean over frames; at most {max(per_frame):.4g}, in frame {worst}"
    caveat = "" if errors["compared"] == "tracks" else " (curves that share a source count as spurious)"
    return {
        f"Errors of the {errors['compared']}": [
            ("true sources", str(errors["sources"]), ""),
            ("flat distance", _shown(errors["flat_distance"]), flat),
            (
                "position error",
                _shown(errors["position_error"]),
                f"RMS, of what lies within {errors['gate']:g}",
            ),
            ("mass error", _shown(errors["mass_error"], ".2%"), "of the true mass"),
            ("  missed", _shown(errors["missed_mass"], ".2%"), ""),
            ("  spurious", _shown(errors["spurious_mass"], ".2%"), ""),
        ],
        f"ISBI 2012 tracking measures{caveat}": [
            (
                "score alpha",
                _shown(errors["alpha"], ".4f"),
                "how closely the true tracks are followed; 1 is best",
            ),
            (
                "score beta",
                _shown(errors["beta"], ".4f"),
                "the same, with spurious tracks counted against it",
            ),
            ("JSC", _shown(errors["jsc"], ".4f"), "Jaccard similarity of the points"),
            ("JSC tracks", _shown(errors["jsc_tracks"], ".4f"), "and of whole tracks"),
            ("RMSE", _shown(errors["rmse"]), "of the matched points"),
        ],
    }


def _shown(value: float | None, style: str = ".4g") -> str:
    return "none" if value is None else format(value, style)
