from tests.cluster.conftest import make_cluster, patient_cluster, trading  # noqa: F401
