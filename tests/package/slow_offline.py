"""The package on a fresh Debian system that has no way out, no compiler and no pip."""

from contextlib import closing

from pcn.lab import Lab
from tests.operations.rig import EXCESS_MARKED, NOT_MARKED
from tests.package.systems import Operator, container

COMPLETE = """bash -c '. /usr/share/bash-completion/completions/pcn
COMP_WORDS=(pcn service unin) COMP_CWORD=2; _pcn_completion pcn; echo $COMPREPLY'"""


def test_it_installs_marks_and_goes_without_trace():
    with Lab() as lab:
        line = lab.line()
        router = container(Operator(lab, line.sender), line.router, line.lan.b.ipv4)

        def arrivals():
            with closing(line.receiver.receive_udp()) as sink:
                line.sender.send_udp(line.wan.b.ipv4, sink.port, ds=NOT_MARKED, packets=500).wait()
                return sink.wait_for(500).keys()

        router.wait_ready()
        assert router.run("for tool in cc gcc clang pip pip3; do command -v $tool || true; done") == ""
        files, kernel = router.files(), router.kernel_state()

        router.run("dpkg --install pcn.deb")
        assert router.run("dpkg --verify pcn") == ""
        assert router.pcn("doctor")["ready"]
        assert router.kernel_state() == kernel
        assert router.run(COMPLETE) == "uninstall\n"
        assert "groups:" in router.run("cat /usr/share/pcn/alerts.yml")
        assert "apt-get remove" in router.attempt("pcn service uninstall").stderr

        router.run("/etc/init.d/pcnd start; pcn link set wan --excess 100kbit --queue 100Mbit")
        assert arrivals() == {NOT_MARKED, EXCESS_MARKED}
        assert "htb" in router.kernel_state()
        fetch = "curl = __import__('httpx'); local = curl.HTTPTransport(uds='/run/pcn/pcnd.sock')"
        fetch += "; print(curl.Client(transport=local).get('http://pcnd/static/plotly.js').text[:99])"
        assert "plotly.js v" in router.run(f'/usr/lib/pcn/bin/python -c "{fetch}"')

        assert "a running pcnd" in router.attempt("dpkg --remove pcn").stderr
        router.run("/etc/init.d/pcnd stop; dpkg --remove pcn")
        assert (arrivals(), router.kernel_state()) == ({NOT_MARKED}, kernel)
        router.run("test ! -e /usr/lib/pcn; dpkg --install pcn.deb; /etc/init.d/pcnd start")
        assert EXCESS_MARKED in arrivals()

        router.run("/etc/init.d/pcnd stop; dpkg --purge pcn")
        assert (router.files() ^ files, router.kernel_state()) == (set(), kernel)
