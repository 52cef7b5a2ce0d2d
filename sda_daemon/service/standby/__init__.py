"""What a pair of daemons keeps in etcd: the `election`, and the `shared_state` that its winner writes.

Each has its `own_copy` of that in its state folder, and gives its operator `notices`.

Under `sda/<grid>/`:

| Key                  | Holds                                                                       |
|----------------------|-----------------------------------------------------------------------------|
| `live/commander`     | The number of the commander's last write. It goes with the commander's lease |
| `live/member/<lease>`| Each daemon's name, and whether it could take over                          |
| `live/head`          | Which state is the present one, and under which model and mode it was made  |
| `live/stop`          | An emergency stop that the commander has yet to take up                     |
| `state/<serial>/<n>` | That state, compressed, in parts that etcd will take                        |
"""
