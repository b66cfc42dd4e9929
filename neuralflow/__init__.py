from neuralflow.errors import *
from neuralflow.flowmap.train import train_flow_map
from neuralflow.optimize.first_fit import FirstFit
from neuralflow.quadrature import Quadrature
