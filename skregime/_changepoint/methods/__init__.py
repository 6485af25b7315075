"""The segmentation methods, under the names that `cost` takes."""

from skregime._changepoint.methods.autoregressive import Autoregressive
from skregime._changepoint.methods.base import Method
from skregime._changepoint.methods.level import Level
from skregime._changepoint.methods.shape.method import Shape
from skregime._changepoint.methods.trend.method import Trend

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Autoregressive, Level, Trend, Shape)
}
