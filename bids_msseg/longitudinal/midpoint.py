"""A frame midway between a participant's sessions, which favours none of them.

Registering every session to the first would treat that one differently, and so bias the change. Instead every pair is
registered rigidly, both ways, the motions are averaged, and one affine places the atlas in the resulting frame.
"""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bids_msseg.registration.rigid import coregister
from bids_msseg.segmentation.alignment import Transforms, choose_anchor, cranium_in
from bids_msseg.segmentation.inputs import Contrast
from bids_msseg.segmentation.trained import Trained

Matrix = Float[np.ndarray, "4 4"]
ROUNDS = 10


def rigid_fit(source: Float[np.ndarray, "point 3"], target: Float[np.ndarray, "point 3"]) -> Matrix:
    rotation, _ = Rotation.align_vectors(target - target.mean(axis=0), source - source.mean(axis=0))
    return from_matvec(rotation.as_matrix(), target.mean(axis=0) - rotation.apply(source.mean(axis=0)))


def shared_placement(
    to_atlas: Sequence[Matrix], between: Mapping[tuple[int, int], Matrix], brain: Float[np.ndarray, "point 3"]
) -> list[Matrix]:
    """Each session's matrix to the atlas, as a rigid motion to the midpoint and then one affine that all share.

    `between[s, t]` takes session s's mm to session t's, for every ordered pair. `brain` has points in atlas mm.
    """
    sessions = range(len(to_atlas))
    points = [apply_affine(np.linalg.inv(matrix), brain) for matrix in to_atlas]

    def opinions(s: int, t: int) -> list[Matrix]:
        return [np.eye(4)] if s == t else [between[s, t], np.linalg.inv(between[t, s])]

    to_midpoint = [rigid_fit(own, brain) for own in points]
    for _ in range(ROUNDS):
        routes = [[to_midpoint[t] @ np.mean(opinions(s, t), axis=0) for t in sessions] for s in sessions]
        to_midpoint = [rigid_fit(points[s], apply_affine(np.mean(routes[s], axis=0), points[s])) for s in sessions]
    shared = np.mean([to_atlas[s] @ np.linalg.inv(to_midpoint[s]) for s in sessions], axis=0)
    return [shared @ motion for motion in to_midpoint]


def align_sessions(
    sessions: Sequence[Mapping[str, Contrast]], alone: Sequence[Transforms], trained: Trained
) -> list[Transforms]:
    """The sessions' transforms, with atlas placements that differ only by the motion between the sessions."""
    anchors = []
    for contrasts, transforms in zip(sessions, alone, strict=True):
        name = choose_anchor(contrasts)
        anchors.append((contrasts[name].data, contrasts[name].grid.moved(np.linalg.inv(transforms[name]))))
    to_atlas = [transforms["atlas"] for transforms in alone]
    brain = apply_affine(trained.template.grid.affine, np.argwhere(trained.cranium)[::50])
    between = {}
    for s, t in itertools.permutations(range(len(sessions)), 2):
        guess = rigid_fit(*(apply_affine(np.linalg.inv(to_atlas[session]), brain) for session in (s, t)))
        between[s, t] = coregister(anchors[s], anchors[t], cranium_in(trained, to_atlas[s]), guess)
    placements = shared_placement(to_atlas, between, brain)
    return [transforms | {"atlas": matrix} for transforms, matrix in zip(alone, placements, strict=True)]
