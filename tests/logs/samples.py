"""Small logs in each format, written from the formats' published schemas and apart from the readers."""

import struct


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 * (crc & 1))
    return crc ^ 0xFFFFFFFF


def framed(data, length=None):
    def with_sum(part):
        crc = crc32c(part)
        return part + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)

    return with_sum(struct.pack("<Q", length or len(data))) + with_sum(data)


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def message(*fields):
    """Protobuf's wire format from (number, value): an int, a double, a (float,) or bytes."""
    parts = []
    for number, value in fields:
        if isinstance(value, bytes):
            parts += [varint(number << 3 | 2), varint(len(value)), value]
        elif isinstance(value, tuple):
            parts += [varint(number << 3 | 5), struct.pack("<f", *value)]
        elif isinstance(value, float):
            parts += [varint(number << 3 | 1), struct.pack("<d", value)]
        else:
            parts += [varint(number << 3), varint(value)]
    return b"".join(parts)


def waymo_scenario(name="first", steps=21):
    """A walker to predict with a gap at steps 3 and 4, and last the ego, whose heading is two turns past east."""

    def point(x, y):
        return message((1, 7000.0 + x), (2, -9000.0 + y), (3, 40.0))

    def state(x, y, heading, vx, valid=1):
        values = ((2, 7000.0 + x), (3, -9000.0 + y), (4, 40.0), (5, (4.5,)), (6, (2.0,)), (7, (1.5,)))
        return message(*values, (8, (heading,)), (9, (vx,)), (10, (0.0,)), (11, valid))

    walker = message((1, 31), (2, 2), *((3, state(20.0, 6.0, 1.0, 0.0, int(n not in (3, 4)))) for n in range(steps)))
    ego = message((1, 7), (2, 1), *((3, state(0.8 * n, 0.0, 12.566371, 8.0)) for n in range(steps)))
    left = message((1, 102), (2, 0), (3, 1))
    lanes = [
        (
            100,
            message(
                (1, 25.0), (2, 2), (8, point(0, 0)), (8, point(30, 0)), (10, varint(101) + varint(999)), (11, left)
            ),
        ),
        (101, message((1, 25.0), (2, 2), (3, 1), (8, point(30, 0)), (8, point(50, 0)), (9, varint(100)))),
        (102, message((1, 15.0), (2, 3), (8, point(0, 3)), (8, point(30, 3)))),
    ]
    features = [message((1, key), (3, lane)) for key, lane in lanes]
    features += [
        message((1, 200), (7, message((1, 102), (2, point(28, 5))))),
        message((1, 201), (5, message((2, point(0, -2))))),
    ]
    signals = [message((1, message((1, 101), (2, 4 if n < 12 else 3), (3, point(31, 0))))) for n in range(steps)]
    return message(
        *((1, n * 0.10002) for n in range(steps)),
        *((2, walker), (2, ego), (5, name.encode()), (6, 1), (10, 10), (11, message((1, 0), (2, 1)))),
        *((7, one) for one in signals),
        *((8, one) for one in features),
    )


def commonroad(version="2020a"):
    """At 5 Hz: a car that drives east at 10 m/s from step 2, and a parked one. 2020a adds a light and two signs."""

    def point(x, y):
        return f"<point><x>{x}</x><y>{y}</y></point>"

    def state(tag, step, x, y=0):
        exact = {"orientation": 0, "time": step, "velocity": 10}
        return f"<{tag}><position>{point(x, y)}</position>{''.join(f'<{k}><exact>{v}</exact></{k}>' for k, v in exact.items())}</{tag}>"

    def lanelet(key, x, y, more):
        bounds = (
            f"<{side}Bound>{point(x, y + by)}{point(x + 50, y + by)}</{side}Bound>"
            for side, by in (("left", 2), ("right", -2))
        )
        return f'<lanelet id="{key}">{"".join(bounds)}{more}</lanelet>'

    def obstacle(key, role, kind, body):
        shape = f"<type>{kind}</type><shape><rectangle><length>4.2</length><width>1.7</width></rectangle></shape>"
        if version == "2018b":
            return f'<obstacle id="{key}"><role>{role}</role>{shape}{body}</obstacle>'
        return f'<{role}Obstacle id="{key}">{shape}{body}</{role}Obstacle>'

    rules, extras = ("<speedLimit>13.5</speedLimit>", ""), ""
    if version == "2020a":
        stop = f'<stopLine>{point(48, 2)}{point(48, -2)}<lineMarking>solid</lineMarking><trafficLightRef ref="30"/></stopLine>'
        rules = (stop + '<trafficSignRef ref="20"/><trafficLightRef ref="30"/>', '<trafficSignRef ref="21"/>')
        phases = "".join(
            f"<cycleElement><duration>{n}</duration><color>{c}</color></cycleElement>"
            for n, c in ((4, "green"), (6, "red"))
        )
        extras = (
            '<trafficSign id="20"><trafficSignElement><trafficSignID>274</trafficSignID>'
            "<additionalValue>13.5</additionalValue></trafficSignElement></trafficSign>"
            '<trafficSign id="21"><trafficSignElement><trafficSignID>206</trafficSignID></trafficSignElement></trafficSign>'
            f'<trafficLight id="30"><cycle>{phases}<timeOffset>1</timeOffset></cycle></trafficLight>'
        )
    lanelets = lanelet(1, 0, 0, f'<successor ref="2"/><adjacentLeft ref="3" drivingDir="same"/>{rules[0]}')
    lanelets += lanelet(2, 50, 0, rules[1]) + lanelet(3, 0, 4, '<adjacentRight ref="1" drivingDir="same"/>')
    moving = (
        state("initialState", 2, 4)
        + f"<trajectory>{''.join(state('state', n, 2 * n) for n in range(3, 13))}</trajectory>"
    )
    obstacles = obstacle(8, "dynamic", "car", moving) + obstacle(
        9, "static", "parkedVehicle", state("initialState", 0, 30, 4)
    )
    head = f'commonRoadVersion="{version}" benchmarkID="TEST-1" timeStepSize="0.2"'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<commonRoad {head}>{lanelets}{extras}{obstacles}</commonRoad>\n'.encode()


NETWORK = b"""<net><edge id="a"><lane id="a_0" index="0" speed="10" shape="0,0 100,0"/></edge>
<edge id=":j" function="internal"><lane id=":j_0" index="0" speed="10" shape="100,0 110,0"/></edge>
<edge id="b"><lane id="b_0" index="0" speed="10" width="3" shape="110,0 200,0"/></edge>
<tlLogic id="j" type="static" offset="1"><phase duration="2" state="G"/><phase duration="3" state="r"/></tlLogic>
<connection from="a" to="b" fromLane="0" toLane="0" via=":j_0" tl="j" linkIndex="0" state="O"/>
<connection from=":j" to="b" fromLane="0" toLane="0" state="M"/></net>
"""


def fcd(steps=40):
    cars = (
        f'<timestep time="{n / 10}"><vehicle id="v" x="{10 + n / 2}" y="0" angle="90" speed="5"/></timestep>'
        for n in range(steps)
    )
    return f"<fcd-export>{''.join(cars)}</fcd-export>\n".encode()
