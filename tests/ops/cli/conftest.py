from tests.system.conftest import cluster, make_cluster, patient_cluster, trading

__all__ = ["cluster", "make_cluster", "patient_cluster", "trading"]
