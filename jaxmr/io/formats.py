"""Which reader a file needs, from its first bytes, its name and its layout."""

from collections.abc import Callable
from pathlib import Path

from jaxmr.errors import DataError
from jaxmr.io.bgen import Bgen
from jaxmr.io.biocrates import Biocrates, is_biocrates
from jaxmr.io.delimited import Delimited
from jaxmr.io.excel import Excel, Workbook
from jaxmr.io.genotypes import SAMPLE_COLUMNS
from jaxmr.io.metabolon import Metabolon, is_metabolon
from jaxmr.io.olink import Olink, is_olink
from jaxmr.io.parquet import Parquet
from jaxmr.io.plink1 import Plink1
from jaxmr.io.plink2 import Plink2
from jaxmr.io.source import Options, Source
from jaxmr.io.statistical import READERS, Statistical
from jaxmr.io.vcf import Vcf

_GENOTYPES: dict[str, Callable[[Path], Source]] = {
    ".bed": Plink1,
    ".pgen": Plink2,
    ".bgen": Bgen,
    ".vcf": Vcf,
    ".bcf": Vcf,
}
_MAIN = {".bim": ".bed", ".fam": ".bed", ".pvar": ".pgen", ".psam": ".pgen", ".sample": ".bgen"}


def main_file(path: Path) -> Path:
    """The genotype file that a prefix or a companion, such as a .bim, stands for; or else `path`."""
    if not path.exists():
        return next((p for suffix in (".pgen", ".bed") if (p := Path(f"{path}{suffix}")).is_file()), path)
    main = path.with_suffix(_MAIN[path.suffix]) if path.suffix in _MAIN else path
    return main if main.is_file() else path


def companions(path: Path) -> list[Path]:
    return [
        other for suffix, main in _MAIN.items() if main == path.suffix and (other := path.with_suffix(suffix)).is_file()
    ]


def open_source(path: Path, options: Options) -> Source:
    if not path.is_file():
        problem = "is a folder or a pipe, not a file" if path.exists() else "does not exist"
        raise DataError(f"{path} {problem}. Check the path.")
    suffix = Path(path.name.lower().removesuffix(".gz").removesuffix(".bgz")).suffix
    if suffix in _GENOTYPES:
        return _GENOTYPES[suffix](path)
    if path.suffix.lower() in READERS:
        return Statistical(path, options)
    with path.open("rb") as file:
        magic = file.read(4)

    table: Source
    if (magic == b"PAR1" and suffix not in (".csv", ".tsv", ".txt")) or suffix == ".parquet":
        table = Parquet(path)
    elif magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") or suffix == ".xlsx":
        if suffix == ".zip":
            raise DataError(f"{path} is a zip archive. Unpack it first.")
        if is_metabolon(book := Workbook(path)):
            return Metabolon(book, options)
        table = Excel(book, options)
    else:
        table = Delimited(path, options)

    if isinstance(table, Delimited | Excel) and is_biocrates(table):
        return Biocrates(table, options)
    if is_olink(table):
        return Olink(table, options)
    if suffix in (".raw", ".sscore") and {"IID", "#IID"} & set(table.names):
        table.holds_genotypes, table.format = True, f"PLINK {suffix}"
        table.annotations = [name for name in table.names if name.lstrip("#") in SAMPLE_COLUMNS]
        table.names = [name for name in table.names if name not in table.annotations]
        table.ids = [name for name in table.annotations if name.lstrip("#") == "IID"]
    return table
