"""`gbe_jax.verdict` and `gbe_jax.write_report`, of a fit or of a comparison."""

import os
from typing import Any

from gbe_jax.evaluation.changes import judge_comparison
from gbe_jax.evaluation.summary import summarise
from gbe_jax.evaluation.verdict import Verdict, judge
from gbe_jax.inference.comparison import Compared, open_result


def verdict(idata: Any) -> Verdict:
    """Whether to trust a result, as its report says at the top. Print it to read it.

    Args:
        idata: what `fit` or `compare` returned, or the path of what their commands wrote.

    Returns:
        Its `headline`, the `reason`, the `findings`, and a `grade` that is 0 if every check passes,
        1 if the result needs care, and 2 if it is not to be relied on.

    Examples:
        >>> gbe_jax.verdict(idata).headline
        'This result passes every check'
    """
    result = open_result(idata)
    if isinstance(result, Compared):
        return judge_comparison(result.record)
    return judge(summarise(result), result.held_out)


def write_report(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write the page that the commands write. It needs no other file, no script and no network.

    Args:
        idata: as for `verdict`.
        path: the HTML file to write.

    Examples:
        >>> gbe_jax.write_report(idata, "report.html")
    """
    from gbe_jax.plotting.changes import write_comparison_report  # Matplotlib is slow to import
    from gbe_jax.plotting.report import write_fit_report

    result = open_result(idata)
    if isinstance(result, Compared):
        write_comparison_report(result, path)
    else:
        write_fit_report(result, summarise(result), path)
