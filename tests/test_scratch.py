from spatial_core.scratch import empty_folder


def test_emptying_a_folder_follows_no_link(tmp_path):
    folder, other = tmp_path / "folder", tmp_path / "other"
    for file in (folder / "a/b/c", folder / "a/d", folder / "e", other / "kept"):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    (folder / "a/link").symlink_to(other)
    empty_folder(folder)
    assert sorted(tmp_path.rglob("*")) == [folder, other, other / "kept"]
