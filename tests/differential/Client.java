import java.io.ByteArrayInputStream;
import java.io.InputStream;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpClient.Version;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse;
import java.net.http.HttpResponse.BodyHandlers;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.MessageDigest;
import java.util.Collections;
import java.util.HexFormat;
import java.util.concurrent.Callable;
import java.util.concurrent.Executors;
import java.util.concurrent.TimeUnit;

/** Runs a file of scenarios with Java: `Client HOST VERSION PLAN`. tests/tests/sidecar/differential/plan.rs has the format. */
class Client {
    static HttpClient client;
    static String host;
    static byte[] content;

    static HttpResponse<InputStream> send(String method, String target, int upload, String manner) throws Exception {
        var body = manner.equals("chunked")
            ? BodyPublishers.ofInputStream(() -> new ByteArrayInputStream(content, 0, upload))
            : upload > 0 ? BodyPublishers.ofByteArray(content, 0, upload) : BodyPublishers.noBody();
        var request = HttpRequest.newBuilder(URI.create("https://" + host + target)).method(method, body);
        return client.send(request.expectContinue(manner.equals("expect")).build(), BodyHandlers.ofInputStream());
    }

    static String outcome(String method, String target, int upload, String manner) {
        try {
            var response = send(method, target, upload, manner);
            Thread.sleep(manner.equals("late") ? 500 : 0);
            byte[] digest = MessageDigest.getInstance("SHA-256").digest(response.body().readAllBytes());
            String version = response.version() == Version.HTTP_2 ? "2" : "1.1";
            String seen = response.headers().firstValue("x-seen").orElse("");
            return "%s %d [%s] %s".formatted(version, response.statusCode(), seen, HexFormat.of().formatHex(digest));
        } catch (Exception error) {
            return "failed";
        }
    }

    public static void main(String[] arguments) throws Exception {
        host = arguments[0];
        client = HttpClient.newBuilder().version(arguments[1].equals("2") ? Version.HTTP_2 : Version.HTTP_1_1).build();
        content = Files.readAllBytes(Path.of("content"));
        var threads = Executors.newCachedThreadPool();
        for (String line : Files.readAllLines(Path.of(arguments[2]))) {
            String[] words = line.split(" ");
            int upload = Integer.parseInt(words[3]), copies = Integer.parseInt(words[5]);
            Callable<String> copy = () -> outcome(words[1], words[2], upload, words[4]);
            for (var result : threads.invokeAll(Collections.nCopies(copies, copy), 60, TimeUnit.SECONDS)) {
                System.out.println(words[0] + ": " + (result.isCancelled() ? "hung" : result.get()));
            }
        }
        System.exit(0);
    }
}
