from kom.config.fields import all_findings
from lines.modbus.sunspec.definitions import load_model, models_folder
from lines.modbus.sunspec.layout import Layout, Model
from lines.modbus.sunspec.points import plan_points
from lines.modbus.sunspec_settings import SunSpecConfig


def size_of(group):
    """With two of each repeating group."""
    inner = sum(size_of(each) * (1 if each.count is None else 2) for each in group.groups)
    return sum(field.size for field in group.fields) + inner


def test_every_defined_model_makes_points_that_pass_the_check():
    ids = [int(each.stem[6:]) for each in models_folder().glob("model_*.json")]
    assert len(ids) > 100
    for model_id in ids:
        definition = load_model(model_id)
        counts = tuple((name, 2) for name in definition.counters())
        assert definition.counters() <= {field.name for field in definition.fields}
        model = Model(model_id, 2, size_of(definition) - 2, "m", definition, counts, ())
        plan = plan_points(Layout(0, (model,), (), None), SunSpecConfig(outputs=("*",)), (), 125, 1)
        assert [each for each in plan.remarks if "length" in each] == []
        for name, point in plan.points.items():
            if point.write_group is None:
                assert list(all_findings(point)) == [], (model_id, name)
            assert point.scale_from in (None, *plan.points), (model_id, name)
