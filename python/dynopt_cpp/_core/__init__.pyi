from . import collocation as collocation
from . import expr as expr
from . import integrate as integrate
from . import kkt as kkt
from . import linalg as linalg
from . import nlp as nlp
from . import qp as qp
from . import shooting as shooting

def uses_avx2() -> bool: ...
