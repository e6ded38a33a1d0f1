from torchfgmc.laws import *
from torchfgmc.processes import *
