"""What a domain may offer beyond its oracle. Each file holds one record and its defaults."""

from jaxcara.capabilities.blocks import Blocks
from jaxcara.capabilities.faces import Faces
from jaxcara.capabilities.projection import Projection
from jaxcara.capabilities.record import Record
from jaxcara.capabilities.scaling import Frame, Scaling
from jaxcara.capabilities.structure import Structure

__all__ = ["Blocks", "Faces", "Frame", "Projection", "Record", "Scaling", "Structure"]
