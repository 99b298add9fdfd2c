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
    """Fit and forecast in one call; ``options`` are those of `Forecaster`. A Dask frame gives a lazy one."""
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
