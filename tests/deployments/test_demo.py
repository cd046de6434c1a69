from hlsvi.deployments import demo


def test_a_folder_from_a_demo_with_fewer_granules_gets_the_rest(tmp_path, monkeypatch):
    folder, every = tmp_path / "demo", [demo.DAMAGED, demo.GRANULES[-1]]
    monkeypatch.setattr(demo, "GRANULES", every[:1])
    demo.prepare(folder)
    before = {path: path.read_bytes() for path in folder.rglob("*.tif")}
    monkeypatch.setattr(demo, "GRANULES", every)
    assert demo.prepare(folder).read_text().split() == every
    assert len(list(folder.rglob("*.tif"))) == 2 * len(before)
    assert before == {path: path.read_bytes() for path in before}
