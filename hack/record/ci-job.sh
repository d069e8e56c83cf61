#!/usr/bin/env bash
# The workload "programs": a CI job that checks and packages a small web service, inside the image of
# hack/debian-image. Nothing here may sleep, because its think time is its CPU time.
set -euo pipefail
mkdir -p /tmp/job/service/{DEBIAN,srv}
cd /tmp/job

# Describe the environment.
lsb_release -a
dpkg-query -W >packages.txt
apt-cache policy nginx-light python3
dpkg --verify nginx openssh-server

# Render and validate the configuration.
cat >service/srv/settings.py <<'END'
import jinja2, jsonschema, yaml

def load(port):
    settings = yaml.safe_load(jinja2.Template("port: {{ port }}").render(port=port))
    jsonschema.validate(settings, {"properties": {"port": {"type": "integer"}}})
    return settings
END
python3 -m compileall -q service/srv
printf '#cloud-config\npackages: [nginx-light]\n' >user-data
cloud-init schema --config-file user-data
nginx -t
systemd-analyze verify --man=no /lib/systemd/system/nginx.service

# Make credentials for the tests.
ssh-keygen -q -t ed25519 -N '' -f deploy-key
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem
mkdir -p /run/sshd
/usr/sbin/sshd -t

# Run the tests.
cat >test_service.py <<'END'
import asyncio, sqlite3, ssl, unittest
import jwt, requests, settings

class Service(unittest.TestCase):
    def test_settings(self):
        self.assertEqual(settings.load(80), {"port": 80})

    def test_token(self):
        token = jwt.encode({"sub": "job"}, open("key.pem").read(), "ES256")
        request = requests.Request("GET", "https://localhost/", headers={"Authorization": token}).prepare()
        self.assertEqual(request.headers["Authorization"], token)
        ssl.create_default_context().load_cert_chain("cert.pem", "key.pem")

    def test_database(self):
        with sqlite3.connect("test.db") as database:
            database.execute("create table jobs as select 1 as id")
            self.assertEqual(database.execute("select id from jobs").fetchall(), [(1,)])

    def test_event_loop(self):
        self.assertEqual(asyncio.run(asyncio.sleep(0, "done")), "done")
END
PYTHONPATH=service/srv python3 -m unittest test_service
cat >packages.t <<'END'
use Test::More tests => 1;
use JSON::PP;
use Digest::SHA 'sha256_hex';
open my $list, '<', 'packages.txt';
like encode_json({map { (split)[0] => sha256_hex $_ } <$list>}), qr/"nginx-light"/;
END
prove packages.t

# Package the service, try the package, and archive the results.
printf '=head1 NAME\n\nservice - a web service\n' | pod2man --name service | gzip >service/srv/service.1.gz
printf 'Package: service\nVersion: 1\nArchitecture: all\nMaintainer: root\nDescription: a web service\n' >service/DEBIAN/control
dpkg-deb --build service service.deb
dpkg --install service.deb
find /etc -type f -exec sha256sum {} + | sort >etc.sha256
tar -czf results.tar.gz service.deb etc.sha256 packages.txt
sync -f results.tar.gz
