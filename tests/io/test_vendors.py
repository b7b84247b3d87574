from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxmr import DataError, DataWarning
from jaxmr.cohort.cells import parse_column
from jaxmr.io import read_cohort, read_table
from tests.helpers import SHARED_DATA, needs_shared_data

VENDORS = SHARED_DATA / "vendors"


def olink(lod="LOD"):
    rows = [
        ("007", "OID1", "IL6", 0.5, 1.0, "SAMPLE", "p1"),
        ("control_2", "OID1", "IL6", 2.0, 1.5, "SAMPLE", "p2"),
        ("007", "OID2", "IL6", 3.0, 1.0, "SAMPLE", "p1"),
        ("007", "OID3", "TNF", 1.2, 1.0, "SAMPLE", "p1"),
        ("control_2", "OID3", "TNF", 1.2, 1.25, "SAMPLE", "p2"),
        ("007", "OID4", "Extension control 1", 0.0, 0.0, "SAMPLE", "p1"),
        *[("PC1", "OID3", "TNF", 9.0, 1.0, "PLATE_CONTROL", plate) for plate in ("p1", "p2")],
    ]
    return pd.DataFrame(rows, columns=["SampleID", "OlinkID", "Assay", "NPX", lod, "Sample_Type", "PlateID"])


@pytest.mark.parametrize("lod", ["LOD", "Plate LOD", "Plate_LOD", "plateLOD", "Max LOD"])
@pytest.mark.parametrize("path", ["o.csv", "o.parquet"])
def test_olink_limits_belong_to_a_sample_and_an_assay(lod, path):
    olink(lod).to_parquet(path) if path.endswith("parquet") else olink(lod).to_csv(
        path, sep=";", decimal=",", index=False
    )
    found = read_table(path, below_lod="censor").fillna(-1)
    expected = {"SampleID": ["007", "control_2"], "IL6_OID1": ["<1", "2"], "IL6_OID2": [3, -1], "TNF": ["1.2", "<1.25"]}
    assert found.to_dict("list") == expected
    assert read_table(path, ["OID3", "PlateID"], below_lod="keep").to_numpy().tolist() == [[1.2, "p1"], [1.2, "p2"]]
    with pytest.raises(DataError, match="--below-lod"):
        read_table(path)


def test_olink_replicates_are_refused():
    pd.concat([olink(), olink()[:1]]).to_csv("o.csv", index=False)
    with pytest.raises(DataError, match="more than one row for 'IL6_OID1' in the samples '007'"):
        read_table("o.csv", below_lod="keep")


@needs_shared_data
def test_olinks_example():
    long = pd.read_csv(VENDORS / "olink_long.csv").query("not SampleID.str.contains('CONTROL')")
    found = read_table(VENDORS / "olink_long.csv", below_lod="censor").set_index("SampleID")
    assert found.shape == (156, 10)
    for assay, rows in long.groupby("Assay"):
        values, marks = parse_column(found[assay][rows.SampleID])
        np.testing.assert_array_equal(marks, rows.NPX < rows.LOD)
        np.testing.assert_allclose(values, np.maximum(rows.NPX, rows.LOD), rtol=1e-12)


def workbook(**sheets):
    with pd.ExcelWriter("m.xlsx") as book:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=name.replace("_", " "), header=False, index=False)
    return "m.xlsx"


OLDER = [
    ["", "", "SAMPLE NAME", "s1", "s2", "s3"],
    ["", "", "CLIENT IDENTIFIER", "01", "02", "03"],
    ["BIOCHEMICAL", "COMP ID", "Group HMDB", "a", "a", "a"],
    ["1,2-diol", 11, "", "1,234", "", ""],
    ["X - 1", 12, "", 5, 6, ""],
]
NEWER = {
    "Chemical_Annotation": [["CHEM_ID", "CHEMICAL_NAME"], [12, "X - 1"], [11, "1,2-diol"]],
    "Sample_Meta_Data": [["PARENT_SAMPLE_NAME", "CLIENT_IDENTIFIER"], ["s2", "02"], ["s3", "03"], ["s1", "01"]],
    "Batch_norm_Imputed_Data": [["PARENT_SAMPLE_NAME", 11, 12], ["s1", 1, 1]],
    "Peak_Area_Data": [["PARENT_SAMPLE_NAME", 11, 12], ["s1", 1234, 5], ["s2", "", 6], ["s3", "", ""]],
}


@pytest.mark.parametrize("sheets", [{"ScaledImp": [[1]], "OrigScale": OLDER}, NEWER], ids=["older", "newer"])
def test_a_metabolon_blank_is_a_non_detect_and_the_matching_id_is_found(sheets):
    Path("p.csv").write_text("eid,Y\n01,1\n02,2\n03,3\n")
    frame = read_cohort([workbook(**sheets), "p.csv"], id="eid").frame
    assert frame.astype(object).replace("", np.nan).fillna("-").to_dict("list") == {
        "1,2-diol": ["1234", "ND", "-"],
        "X - 1": [5, 6, "-"],
        "Y": [1, 2, 3],
    }
    assert read_table("m.xlsx", ["12"])["12"][0] == 5
    with pytest.raises(DataError, match="filled in"):
        read_table("m.xlsx", sheet=next(name for name in sheets if "Imp" in name).replace("_", " "))


@needs_shared_data
def test_metabolons_examples():
    raw = (
        pd.read_excel(VENDORS / "metabolon_v1.xlsx", "OrigScale", header=5, thousands=",", engine="openpyxl")
        .set_index("BIOCHEMICAL")
        .iloc[:, 12:]
    )
    found = read_table(VENDORS / "metabolon_v1.xlsx", raw.index)
    values, marks = np.array([parse_column(found[name]) for name in found]).swapaxes(0, 1)
    np.testing.assert_array_equal(values, raw.to_numpy(float))
    np.testing.assert_array_equal(marks, raw.isna())

    raw = pd.read_excel(VENDORS / "metabolon_v2.xlsx", "Peak Area Data", engine="openpyxl")
    pd.testing.assert_frame_equal(read_table(VENDORS / "metabolon_v2.xlsx", raw.columns), raw, check_dtype=False)


METIDQ = """#MetIDQ-7 Concentration [µM]
Plate Bar Code|Sample Type|Sample Identification|Measurement Time|Ala|Ala Status|C0|C0 Status
|||Class|aminoacids||acylcarnitines|
|||LOD (calc.) 10/1 [µM]|2||0.5|
|||LOD (calc.) 11/1 [µM]|3||0|
|||LOD (from OP) 11/1 [µM]|9||0.7|
|||ULOQ 10/1 [µM]|90|||
10-1|Sample|01|t|1.5|< LOD|0.1|< LOD
10-1|Sample|02|t|99|> ULOQ|0.8|< LLOQ
10-1|Sample|03|t|7|Valid|1.1|Valid
11-1|Sample|04|t|NA|< LOD|0|< LOD
11-1|Sample|05|t|4|ISTD Out of Range|2|Valid
11-1|QC Level 2|QC|t|5|Valid|5|Valid
10-1|Standard L1|Cal|t|5|Valid|5|Valid

#MetIDQ-7 Analyte Intensity [cps]
10-1|Sample|01|t|5000|Valid|5000|Valid
""".replace("|", "\t")


def test_biocrates_statuses_and_limits_by_plate():
    Path("b.txt").write_text(METIDQ, "cp1252")
    with pytest.warns(DataWarning, match="1 value with the status 'ISTD Out of Range'"):
        found = read_table("b.txt").fillna("-")
    assert found["Sample Identification"].tolist() == ["01", "02", "03", "04", "05"]
    assert found.Ala.tolist() == ["<2", ">90", "7", "<3", "-"]
    assert found.C0.tolist() == ["<1.1", "<1.1", "1.1", "<0.7", "2"]


def test_biocrates_intensities_are_not_taken_for_concentrations():
    Path("b.txt").write_text(METIDQ.replace("Concentration", "Peak Area"), "utf-8")
    with pytest.raises(DataError, match="concentrations"):
        read_table("b.txt")


@needs_shared_data
def test_biocrates_example():
    path = VENDORS / "biocrates_metidq.txt"
    raw = pd.read_csv(path, sep="\t", skiprows=1, nrows=25)
    lod, raw = raw.iloc[1], raw[raw["Sample Type"] == "Sample"]
    with pytest.warns(DataWarning, match="No Intercept"):
        found = read_table(path)
    assert found["Sample Identification"].tolist() == raw["Sample Identification"].tolist()
    for name in raw.columns[19::2]:
        (values, marks), status = parse_column(found[name]), raw[f"{name} Status"].to_numpy()
        np.testing.assert_array_equal(marks, np.isin(status, ["< LOD", "< LLOQ"]) + 2 * (status == "> ULOQ"))
        np.testing.assert_array_equal(values[status == "Valid"], raw[name][status == "Valid"].astype(float))
        if "< LLOQ" not in status and float(lod[name]):
            np.testing.assert_array_equal(values[status == "< LOD"], float(lod[name]))
