"""Student's t: a normal whose variance is itself uncertain, by a factor with mean 1."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchdns.numerics.linalg import matvec
from torchdns.numerics.random import Normals
from torchdns.numerics.standard_laws import StudentT
from torchdns.numerics.tensors import as_tensor


def volatilities(normals: Normals, freedom: int, *shape: int) -> Tensor:
    """Draws of the multiple that turns a normal into a t with the same variance."""
    return ((freedom - 2) / normals.draw(*shape, freedom).square().sum(-1)).sqrt()


class MultivariateStudentT(Distribution):
    """The t with a given mean and covariance `root @ root.mT`, for a lower triangular `root`."""

    has_rsample = True
    arg_constraints = {}  # noqa: RUF012 (torch declares it as an instance property)
    support = constraints.real_vector

    def __init__(self, mean: Tensor, root: Tensor, freedom: int) -> None:
        self.loc, self.df, self._root = mean, freedom, root
        super().__init__(mean.shape[:-1], mean.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def covariance_matrix(self) -> Tensor:
        return self._root @ self._root.mT

    @property
    def variance(self) -> Tensor:
        return self._root.square().sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        size, df = self.event_shape[0], self.df
        errors = (value - self.loc).unsqueeze(-1)
        distance = torch.linalg.solve_triangular(self._root, errors, upper=False).square()
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
        return (
            constant
            - size / 2 * math.log(math.pi * (df - 2))
            - self._root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            - (df + size) / 2 * (distance.sum((-2, -1)) / (df - 2)).log1p()
        )

    def cdf(self, value: Tensor) -> Tensor:
        """Each series' own, as is `icdf`."""
        return StudentT(self.df).cdf((value - self.loc) / self.stddev)

    def icdf(self, value: Tensor) -> Tensor:
        return self.loc + self.stddev * StudentT(self.df).icdf(as_tensor(value, "level", self.loc))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        normals, shape = Normals(None, self.loc), (*sample_shape, *self.batch_shape)
        errors = matvec(self._root, normals.draw(*shape, *self.event_shape))
        return self.loc + errors * volatilities(normals, self.df, *shape, 1)
