"""The series that ship with the package."""

from importlib.resources import files

import pandas as pd


def _read(name: str, frequency: str) -> pd.DataFrame:
    with (files("skregime.datasets") / "data" / f"{name}.csv").open() as file:
        frame = pd.read_csv(file, index_col=0)
    return frame.set_axis(pd.PeriodIndex(frame.index.astype(str), freq=frequency))


def load_gnp(*, return_labels: bool = False) -> pd.Series | tuple[pd.Series, pd.Series]:
    """Load US gross national product in current dollars, 1946Q1 to 1982Q2.

    The figures are Table 1 of S. L. Sclove's 1982 report on time-series
    segmentation. Its 2337.9 for 1979Q2 is read as 2377.9, the value that the
    report's mean logarithm and labels imply.

    Parameters
    ----------
    return_labels : bool, default=False
        Also return Sclove's three-class labels (Table 2), renumbered from 0.

    Returns
    -------
    gnp : Series of length 146
        Billions of dollars at an annual rate, by quarter.
    labels : Series of length 129
        The labels that are legible in the report. Only if `return_labels`.

    Examples
    --------
    >>> from skregime.datasets import load_gnp
    >>> float(load_gnp()["1970Q3"])
    1003.6
    """
    frame = _read("sclove_gnp", "Q")
    labels = (frame["label_k3"].dropna().astype(int) - 1).rename("label")
    return (frame["gnp"], labels) if return_labels else frame["gnp"]


def load_us_macro() -> pd.DataFrame:
    """Load twelve quarterly series on the US economy, 1959Q1 to 2009Q3.

    Skipper Seabold compiled them for statsmodels, from the Federal Reserve Bank of
    St. Louis and the Bureau of Labor Statistics. They are in the public domain.

    Returns
    -------
    macro : DataFrame of shape (203, 12)
        ``realgdp``, ``realcons``, ``realinv``, ``realgovt`` and ``realdpi`` are
        output, consumption, investment, federal spending and disposable income, in
        billions of 2005 dollars. ``cpi`` is the price index, ``m1`` the money stock
        and ``pop`` the population. ``tbilrate``, ``unemp``, ``infl`` and ``realint``
        are the Treasury bill, unemployment, inflation and real interest rates.

    Examples
    --------
    >>> from skregime.datasets import load_us_macro
    >>> load_us_macro().shape
    (203, 12)
    """
    return _read("us_macro", "Q")


def load_nile() -> pd.Series:
    """Load the yearly flow of the Nile at Aswan, 1871 to 1970.

    G. W. Cobb (1978) made the series a test case for change points. It is in the
    public domain; this copy is from statsmodels.

    Returns
    -------
    volume : Series of length 100
        In units of 100 million cubic metres.

    Examples
    --------
    >>> from skregime.datasets import load_nile
    >>> int(load_nile().iloc[0])
    1120
    """
    return _read("nile", "Y")["volume"]
