"""`forecast`: a fit and a prediction in one call, here or on Dask."""

import os
from typing import Any

from gpts.config import Config
from gpts.data.frames import kind_of
from gpts.data.keys import IdColumns
from gpts.forecaster import Forecaster, Frame, Numbers, fit_to, options_of
from gpts.workflow import checks
from gpts.workflow.forecasts import Outputs


def forecast(
    df: Frame,
    h: int,
    level: Numbers = None,
    config: str | os.PathLike[str] | Config = "auto",
    *,
    quantiles: Numbers = None,
    X_df: Frame = None,
    mean: bool = False,
    id_col: IdColumns = "unique_id",
    time_col: str = "ds",
    target_col: str = "y",
    **options: Any,
) -> Frame:
    """Fit and forecast in one call: `Forecaster(config, **options).fit(df, ...).predict(h, ...)`.

    Args:
        df: A [long frame](data.md), a [Series, wide frame or array](data.md#other-shapes), or a Dask frame.
        h: The horizon, in steps after each series' last row.
        level: One or more central intervals, in percent.
        config: A preset, a TOML file or a `Config`.
        quantiles: One or more probabilities between 0 and 1.
        X_df: The ids, times and regressors of the horizon, if `regressors` is among the options.
        mean: Add the predictive mean, as `GP-mean`.
        id_col: The column, or columns, that tell series apart.
        time_col: The column of times.
        target_col: The column of values.
        **options: Those of `Forecaster`, such as `freq`, `holidays` or `regressors`.

    Returns:
        The frame of `Forecaster.predict`, with the median in `GP`. For a Dask frame it is
        [lazy](scale.md#dask).

    Examples:
        >>> forecast = gpts.forecast(gpts.dataset("m1-yearly"), h=6, level=80)
        >>> list(forecast)
        ['unique_id', 'ds', 'GP', 'GP-lo-80', 'GP-hi-80']
    """
    if type(df).__module__.startswith(("dask.", "dask_expr.")):
        from gpts.streaming import lazy

        request, columns = (h, level, quantiles, mean), (id_col, time_col, target_col)
        return lazy.forecast(df, X_df, request, columns, options | {"config": config})
    h, outputs = checks.horizon(h), Outputs.checked(level, quantiles, mean)
    model = Forecaster(config, **options)
    panel = options_of(model).panel(df, id_col, time_col, target_col)
    outputs.check_horizon(panel, h)
    fit_to(model, panel, kind_of(df))
    return model.predict(h, level, quantiles=quantiles, X_df=X_df, mean=mean)
