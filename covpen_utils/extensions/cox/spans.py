"""Which clusters are the spans of one person, and which of their events recur."""

import numpy as np

from covpen_utils.errors import Array


def personal_spans(entry: Array, time: Array, event: Array, cluster: Array) -> tuple[Array, int]:
    """Find the clusters that are never at risk twice at one time, as one person is not.

    Returns
    -------
    personal : ndarray of bool, of shape (n,)
        The rows of such clusters.
    followed : int
        The number of their events after which the person is at risk again.
    """
    order = np.lexsort([entry, cluster])
    earlier = order[:-1]
    later = order[1:]
    same_cluster = cluster[earlier] == cluster[later]
    overlaps = same_cluster & (entry[later] < time[earlier])
    personal = ~np.isin(cluster, cluster[later][overlaps])
    return personal, int(event[earlier][same_cluster & personal[earlier]].sum())
