"""Readers of observation files. A file's content, not its name, decides which one reads it."""

from pathlib import Path

from pda.files.text import Spread, alone
from pda.observations.readers.base import Reader, Request
from pda.observations.readers.cf import CfReader
from pda.observations.readers.dart import DartReader
from pda.observations.readers.probe import Probe
from pda.observations.readers.products.argo import ArgoReader
from pda.observations.readers.products.feedback import FeedbackReader
from pda.observations.readers.products.ioda import IodaReader
from pda.observations.readers.products.mitgcm import MitgcmReader
from pda.observations.readers.products.roms import RomsReader
from pda.observations.readers.text.codar import CodarReader
from pda.observations.readers.text.delimited import DelimitedReader
from pda.observations.readers.text.exchange import ExchangeReader
from pda.observations.readers.text.ndbc import NdbcReader
from pda.observations.readers.text.odv import OdvReader
from pda.observations.readers.text.seabird import SeaBirdReader

READERS: list[type[Reader]] = [
    ArgoReader,
    FeedbackReader,
    IodaReader,
    MitgcmReader,
    RomsReader,
    CfReader,
    DartReader,
    CodarReader,
    SeaBirdReader,
    OdvReader,
    ExchangeReader,
    NdbcReader,
    DelimitedReader,
]
"""The first that recognizes a file reads it."""


def open_reader(path: Path, request: Request, spread: Spread = alone) -> Reader:
    """With a `spread` over several ranks, all of them must make this call."""
    with Probe(path, spread) as probe:
        return next(reader for reader in READERS if reader.recognizes(probe))(probe, request)
