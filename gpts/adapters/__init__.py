"""gpts as a model of other forecasting libraries. Each module needs the extra of its name."""
