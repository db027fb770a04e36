from graphlib import TopologicalSorter

import grimp


def test_the_training_modules_import_each_other_in_no_cycle_even_for_types():
    graph = grimp.build_graph("flare", cache_dir=None)
    own = graph.find_descendants("flare.training")
    imports = {module: graph.find_modules_directly_imported_by(module) & own for module in own}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("flare.training.phase") < order.index("flare.training.module")
