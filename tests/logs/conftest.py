"""A simulated recording, and writers that save it in each binary format."""

import struct

import mcap.writer
import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

IMU = "sensor_msgs/msg/Imu"


class Recording:
    """Smooth signals at 100 Hz. Each method returns a file's bytes, or writes to a path."""

    t = np.arange(200) / 100
    gyro = np.stack([3 * np.sin(5 * t), 2 * np.cos(7 * t), 1 + t], axis=1)
    accel = np.stack([np.sin(3 * t), 2 - t, 9 + np.cos(t)], axis=1)
    attitude = np.stack([np.cos(t / 2), 0 * t, 0.6 * np.sin(t / 2), 0.8 * np.sin(t / 2)], axis=1)
    velocity = np.stack([t, -2 * t, t**2], axis=1)
    rpm = 4000.0 + 100 * np.arange(4) + np.arange(200)[:, None]
    micros = 10_000 * np.arange(200)
    slower = 4  # An autopilot logs all but the IMU this many times less often.
    nanos = 1_700_000_000 * 10**9 + 1000 * micros

    def __init__(self):
        self.stores = {True: get_typestore(Stores.ROS1_NOETIC), False: get_typestore(Stores.LATEST)}

    def text(self, header, *columns):
        rows = zip(
            *(c for block in columns for c in np.atleast_2d(np.transpose(block))), strict=True
        )
        return "\n".join([header, *(",".join(map(str, row)) for row in rows), ""])

    def dataflash(self, motor_of_output=(1, 2, 3, 4)):
        layouts = {
            "PARM": ("QNf", "TimeUS,Name,Value", "<Q16sf"),
            "IMU": ("QBdddddd", "TimeUS,I,GyrX,GyrY,GyrZ,AccX,AccY,AccZ", "<QB6d"),
            "XKQ": ("QBdddd", "TimeUS,C,Q1,Q2,Q3,Q4", "<QB4d"),
            "XKF1": ("QBddd", "TimeUS,C,VN,VE,VD", "<QB3d"),
            "ESC": ("QBe", "TimeUS,Instance,RPM", "<QBi"),
        }

        def record(name, *values):
            head = bytes([0xA3, 0x95, list(layouts).index(name)])
            return head + struct.pack(layouts[name][2], *values)

        data = b""
        for kind, (name, (codes, fields, packing)) in enumerate(layouts.items()):
            texts = (text.encode() for text in (name, codes, fields))
            size = 3 + struct.calcsize(packing)
            data += b"\xa3\x95\x80" + struct.pack("<BB4s16s64s", kind, size, *texts)
        for output, motor in enumerate(motor_of_output, 1):
            data += record("PARM", 0, b"SERVO%d_FUNCTION" % output, 32 + motor)
        for i, time in enumerate(self.micros):
            data += record("IMU", time, 0, *self.gyro[i], *self.accel[i])
            if i % self.slower == 0:
                data += record("XKQ", time, 0, *self.attitude[i])
                data += record("XKF1", time, 0, *self.velocity[i])
                for output, motor in enumerate(motor_of_output):
                    data += record("ESC", time, output, round(100 * self.rpm[i, motor - 1]))
        return data

    def ulog(self, motor_of_output=(1, 2, 3, 4), clipping=None):
        def message(kind, payload):
            return struct.pack("<Hc", len(payload), kind) + payload

        topics = {
            b"sensor_combined": b"double[3] gyro_rad;double[3] accelerometer_m_s2;"
            b"uint8_t gyro_clipping;",
            b"vehicle_attitude": b"double[4] q;",
            b"vehicle_local_position": b"double vx;double vy;double vz;",
            b"esc_status": b"uint8_t esc_count;esc_report[5] esc;",
        }
        data = b"ULog\x01\x12\x35\x01" + bytes(8)
        data += message(b"F", b"esc_report:int32_t esc_rpm;uint8_t actuator_function;")
        for name, fields in topics.items():
            data += message(b"F", name + b":uint64_t timestamp;" + fields)
        for number, name in enumerate(topics):
            data += message(b"A", struct.pack("<BH", 0, number) + name)
        for i, time in enumerate(self.micros):
            escs = [x for m in motor_of_output for x in (int(self.rpm[i, m - 1]), 100 + m)]
            payloads = [
                struct.pack(
                    "<6dB", *self.gyro[i], *self.accel[i], 0 if clipping is None else clipping[i]
                ),
                struct.pack("<4d", *self.attitude[i]),
                struct.pack("<3d", *self.velocity[i]),
                struct.pack("<B" + 5 * "iB", 4, *escs, 0, 0),
            ]
            for number, payload in enumerate(payloads[: 1 if i % self.slower else 4]):
                data += message(b"D", struct.pack("<HQ", number, time) + payload)
        return data

    def header(self, stamp, frame="imu", ros1=False):
        types = self.stores[ros1].types
        time = types["builtin_interfaces/msg/Time"](*divmod(int(stamp), 10**9))
        return types["std_msgs/msg/Header"](*[0] * ros1, time, frame)

    def imus(self, ros1=False, frame="imu", stamps=nanos, gain=1.0, topic="/imu"):
        """(topic, time of arrival, message) for each sample. Arrival is at half the true pace."""
        types, zeros = self.stores[ros1].types, np.zeros(9)
        vector, quaternion = (types[f"geometry_msgs/msg/{n}"] for n in ("Vector3", "Quaternion"))
        messages = []
        for i, stamp in enumerate(stamps):
            parts = quaternion(*np.roll(self.attitude[i], -1)), vector(*gain * self.gyro[i])
            fields = parts[0], zeros, parts[1], zeros, vector(*self.accel[i]), zeros
            imu = types[IMU](self.header(stamp, frame, ros1), *fields)
            messages.append((topic, int(self.nanos[0]) + 2 * 10**7 * i, imu))
        return messages

    def bag(self, path, messages, storage, compression=None):
        """A ROS 1 bag, or a ROS 2 folder, as rosbags writes it."""
        store = self.stores[storage == "ros1"]
        if storage == "ros1":
            writer, serialize = rosbag1.Writer(path), store.serialize_ros1
            if compression:
                writer.set_compression(rosbag1.Writer.CompressionFormat[compression])
            writer.chunk_threshold = 8000
        else:
            plugin, serialize = rosbag2.StoragePlugin[storage], store.serialize_cdr
            writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
            if compression:
                mode = rosbag2.CompressionMode[compression]
                writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
        connections = {}
        with writer:
            for topic, time, message in sorted(messages, key=lambda own: own[1]):
                kind = message.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=store)
                writer.write(connections[topic], time, serialize(message, kind))
        return path

    def mcap(self, path, messages, compression="ZSTD"):
        """An MCAP file of many chunks, as the mcap library writes it."""
        store = self.stores[False]
        with path.open("wb") as file:
            packing = mcap.writer.CompressionType[compression]
            writer = mcap.writer.Writer(file, chunk_size=8000, compression=packing)
            writer.start("ros2")
            schema = writer.register_schema(IMU, "ros2msg", b"")
            channel = writer.register_channel("/imu", "cdr", schema)
            for _, time, message in messages:
                writer.add_message(channel, time, bytes(store.serialize_cdr(message, IMU)), time)
            writer.finish()
        return path


@pytest.fixture(scope="session")
def rec():
    return Recording()


@pytest.fixture
def saved(tmp_path):
    """Write bytes or text to a file, and return its path."""

    def save(content, name="log.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save
