import sda_daemon


def test_dir_lists_the_public_names_and_no_others():
    assert [name for name in dir(sda_daemon) if not name.startswith("_")] == sorted(sda_daemon.__all__)
    assert all(callable(getattr(sda_daemon, name)) for name in sda_daemon.__all__)
