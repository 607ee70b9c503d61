"""A converted NONMEM run reads its records by NONMEM's own rules."""

import math

import pytest

import aggdesign as ad

STREAM = """$PROBLEM late start
$INPUT ID TIME AMT II ADDL FOOD DV
$DATA data.csv IGNORE=@
$SUBROUTINES ADVAN13 TOL=9
$MODEL COMP=(CENTRAL)
$PK
K=THETA(1)*EXP(ETA(1))
F1=1+FOOD
A_0(1)=30
$DES
DADT(1)=-K*A(1)
$ERROR
Y=F+F*EPS(1)
$THETA (0,0.2)
$OMEGA 0.09
$SIGMA 0.04
$ESTIMATION METHOD=1 INTER
"""


def test_initial_values_hold_at_the_first_record_and_additional_doses_read_the_next(tmp_path):
    (tmp_path / "run.mod").write_text(STREAM)
    (tmp_path / "data.csv").write_text("ID,TIME,AMT,II,ADDL,FOOD,DV\n1,6,50,4,1,0,0\n1,13,0,0,0,1,9\n")
    ad.convert(tmp_path / "run.mod", tmp_path / "run.toml")
    fit = ad.fit(tmp_path / "run.toml", tmp_path / "data.csv", no_estimate=True, errors="none")
    expected = 80 * math.exp(-1.4) + 100 * math.exp(-0.6)
    assert fit.to_frame("residuals")["PRED"].tolist() == pytest.approx([expected])
